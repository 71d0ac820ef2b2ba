"""The format of the optimizer's state dict: tensors and plain data only.

Everything of ours sits inside "state" and "param_groups", the two keys that
torch.distributed.checkpoint keeps. docs/checkpoints.md describes the entries.
"""

import copy
import warnings
from dataclasses import astuple
from typing import Any

from torch import Tensor

from .._checks import count, non_negative
from .._tensors import widen
from ..schedules import PowerLaw
from .groups import Group, check_options, schedule_of, side_of, tensors_of, weight_key

FORMAT_VERSION = 1

_CODE = ("prox", "surrogate", "loss", "schedule", "scheduled")
_DESCRIPTION = ("params", "format_version", "iteration", "kind", "shapes", "loss_state")


def pack_group(packed: Group, group: Group, iteration: int, wrapped: str | None) -> Group:
    """Replace the callables in torch's packed copy of a group with a description."""
    saved = {key: value for key, value in packed.items() if key not in _CODE}
    schedule = schedule_of(group)
    if isinstance(schedule, PowerLaw):
        saved["schedule"] = astuple(schedule)
    else:
        saved["schedule"] = "custom" if callable(schedule) else "constant"
    value = group[weight_key(group)]
    saved[weight_key(group)] = float(value(max(iteration, 1)) if callable(value) else value)
    saved["format_version"] = FORMAT_VERSION
    saved["iteration"] = iteration
    saved["kind"] = _kind(group, wrapped)
    saved["shapes"] = _shapes(group)
    if "loss" in group:
        saved["loss_state"] = dict(group["loss"].state_dict())
    return saved


def check_fits(state_dict: dict[str, Any], groups: list[Group], wrapped: str | None) -> None:
    """Raise unless the state dict was written for an optimizer like this one."""
    saved_groups = state_dict.get("param_groups")
    if not saved_groups or not all("format_version" in saved for saved in saved_groups):
        raise ValueError("this is not a HiBSA state dict: its groups have no format_version")
    versions = [saved["format_version"] for saved in saved_groups]
    for version in [state_dict.get("format_version", FORMAT_VERSION), *versions]:
        if version != FORMAT_VERSION:
            raise ValueError(
                f"the state dict has format version {version!r}, and this release reads "
                f"version {FORMAT_VERSION}; upgrade hibsa-torch"
            )
    if len(saved_groups) != len(groups):
        raise ValueError(
            f"the state dict has {len(saved_groups)} groups and the optimizer has {len(groups)}"
        )
    for index, (saved, group) in enumerate(zip(saved_groups, groups, strict=True)):
        shapes = tuple(tuple(shape) for shape in saved["shapes"])
        for what, theirs, ours in (
            ("kind", saved["kind"], _kind(group, wrapped)),
            ("shapes", shapes, _shapes(group)),
        ):
            if theirs != ours:
                raise ValueError(
                    f"the state dict is from another model: group {index} has {what} {theirs} "
                    f"there and {ours} here"
                )
        count("iteration", saved["iteration"], least=0)
        non_negative(weight_key(group), saved[weight_key(group)])
        check_options({**saved, "surrogate": None})
        if "loss" in group and _layout(saved["loss_state"]) != _layout(group["loss"].state_dict()):
            raise ValueError(
                f"group {index} has a damaged loss_state: {_layout(saved['loss_state'])}"
            )


def unpack_group(saved: Group, group: Group) -> Group:
    """Return the saved options to update the group with. A custom schedule is kept."""
    options = {key: copy.deepcopy(saved[key]) for key in saved if key not in _DESCRIPTION}
    current = schedule_of(group)
    if callable(current) and not isinstance(current, PowerLaw):
        schedule = current
    elif saved["schedule"] == "custom":
        warnings.warn(
            f"the state dict was saved with a custom {weight_key(group)} schedule, which it cannot "
            f"hold; going on with {current!r}. Pass the schedule to the constructor",
            stacklevel=3,
        )
        schedule = current
    elif saved["schedule"] == "constant":
        schedule = saved[weight_key(group)]
    else:
        schedule = PowerLaw(*saved["schedule"])
    if callable(schedule):
        options.update(schedule=schedule, scheduled=saved[weight_key(group)])
    else:
        options.update({"schedule": None, "scheduled": None, weight_key(group): schedule})
    return options


def restore_max_state(
    group: Group, saved: Group, saved_state: dict[Any, Any], state: dict[Tensor, Any]
) -> None:
    """Load y's state in its saved precision, which torch would cut down to the parameter's."""
    if "loss" in group:
        group["loss"].load_state_dict(saved["loss_state"])
        group["loss"]._ledger.reset()
    elif group["maximize"]:
        for key, param in zip(saved["params"], group["params"], strict=True):
            wide = widen(param.detach())
            names = ("center",) if wide.dtype == param.dtype else ("center", "master")
            entries = saved_state.get(key, {})
            if entries:
                state[param] = {n: entries.get(n, wide).to(wide, copy=True) for n in names}


def _kind(group: Group, wrapped: str | None) -> str:
    if "loss" in group:
        return type(group["loss"]).__name__
    return side_of(group) if group["maximize"] or wrapped is None else wrapped


def _shapes(group: Group) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(tensor.shape) for tensor in tensors_of(group))


def _layout(state: dict[str, Tensor]) -> dict[str, tuple[int, ...]]:
    return {key: tuple(tensor.shape) for key, tensor in state.items()}
