"""The format of the optimizer's state dict: tensors and plain data only.

Everything of ours sits inside "state" and "param_groups", the two keys that
torch.distributed.checkpoint keeps. It also demands every key of a fresh state dict from the files,
so a key may be added only where a new feature is in use. It reads a tuple as one value, so a loss's
rule keeps its newer state in "schedule". docs/checkpoints.md has the entries.
"""

import copy
import warnings
from dataclasses import astuple, dataclass, field
from typing import Any

from ..._checks import count, non_negative
from ...schedules import PowerLaw
from ..groups import Group, Options

# A state dict has the oldest version that can hold it.
FORMAT_VERSION = 2

_DESCRIPTION = ("schedule", "format_version", "iteration", "kind", "shapes")
_SHADOWED = "shadowed"
_TENSORLESS = "tensorless_groups"
# A scheduler writes these once and reads them at each step, so a load must not remove them.
_SCHEDULER_KEYS = ("max_lr", "min_lr", "swa_lr", "momentum", "max_momentum", "base_momentum")


@dataclass
class Record:
    """What a side saves of a group.

    Attributes:
        options: plain data.
        entries: each parameter's state, or None.
        loose: on loading, the state that belongs to no parameter.
        rule_state: the statistics of `rho="auto"` that version 1 had no keys for.
    """

    options: Options
    entries: list[Any]
    loose: dict[str, Any] = field(default_factory=dict)
    rule_state: dict[str, Any] | None = None


def restored_options(group: Group, saved: Options) -> Options:
    """Return the saved options with those of the group that must outlast a load."""
    kept = ["param_names", *_SCHEDULER_KEYS, *(["initial_lr"] if "max_lr" in group.options else [])]
    return {k: group.options[k] for k in kept if k in group.options} | copy.deepcopy(saved)


def replace_options(group: Group, saved: Options) -> None:
    options = restored_options(group, saved) | {"params": group.params}
    group.options.clear()
    group.options.update(options)


def pack(records: dict[Group, Record], kinds: dict[Group, str], iteration: int) -> dict[str, Any]:
    state: dict[int, Any] = {}
    groups: list[Options] = []
    first, version = 0, 2 if any(record.rule_state for record in records.values()) else 1
    for group, record in records.items():
        indices = list(range(first, first + len(record.entries)))
        first += len(indices)
        state |= {i: e for i, e in zip(indices, record.entries, strict=True) if e is not None}
        schedule = _describe(group.schedule)
        ours = {
            group.weight_name: float(group.latest_weight()),
            "schedule": ("auto", record.rule_state, schedule) if record.rule_state else schedule,
        }
        ours |= {"format_version": version, "iteration": iteration}
        ours |= {"kind": kinds[group], "shapes": _shapes(group)}
        shadowed = {key: record.options[key] for key in ours if key in record.options}
        saved = record.options | ours | {"maximize": group.maximize, "params": indices}
        groups.append(saved | {_SHADOWED: shadowed} if shadowed else saved)
    return {"state": state, "param_groups": groups, "format_version": version}


def unpack(state_dict: dict[str, Any], kinds: dict[Group, str]) -> dict[Group, Record]:
    """Return each group's record. Raise unless they were written by an optimizer like this one."""
    saved_groups = groups_in(state_dict)
    if len(saved_groups) != len(kinds):
        raise ValueError(
            f"the state dict has {len(saved_groups)} groups and the optimizer has {len(kinds)}"
        )
    owned = {key for saved in saved_groups for key in saved["params"]}
    loose = {key: entry for key, entry in state_dict["state"].items() if key not in owned}
    records = {}
    for index, (saved, group) in enumerate(zip(saved_groups, kinds, strict=True)):
        shapes = tuple(tuple(shape) for shape in saved["shapes"])
        for what, theirs, ours in (
            ("kind", saved["kind"], kinds[group]),
            ("shapes", shapes, _shapes(group)),
        ):
            if theirs != ours:
                raise ValueError(
                    f"the state dict is from another model: group {index} has {what} {theirs} "
                    f"there and {ours} here"
                )
        count("iteration", saved["iteration"], least=0)
        non_negative(group.weight_name, saved[group.weight_name])
        not_options = ("params", _SHADOWED, *_DESCRIPTION, *group.own_keys())
        options = {key: value for key, value in saved.items() if key not in not_options}
        entries = [state_dict["state"].get(key) for key in saved["params"]]
        options |= saved.get(_SHADOWED, {})
        records[group] = Record(options, entries, loose, _schedule_in(saved)[0])
    return records


def groups_in(state_dict: dict[str, Any]) -> list[Options]:
    """Return the saved groups, or raise unless they are HiBSA's and of a known version."""
    groups = list(state_dict.get("param_groups") or [])
    if groups and _TENSORLESS in groups[0]:
        groups[0] = dict(groups[0])
        for place, group in groups[0].pop(_TENSORLESS).items():
            groups.insert(int(place), group | {"params": []})
    if not groups or not all("format_version" in saved for saved in groups):
        raise ValueError("this is not a HiBSA state dict: its groups have no format_version")
    versions = [saved["format_version"] for saved in groups]
    for version in [state_dict.get("format_version", versions[0]), *versions]:
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"the state dict has format version {version!r}, and this release reads up to "
                f"version {FORMAT_VERSION}; upgrade hibsa-torch"
            )
        if version != versions[0]:
            raise ValueError(f"the state dict mixes format version {version} and {versions[0]}")
    return groups


def without_tensorless_groups(state_dict: dict[str, Any]) -> dict[str, Any]:
    """Move the groups that have no tensors into the first one that has."""
    groups = state_dict["param_groups"]
    moved = {
        str(place): {key: value for key, value in group.items() if key != "params"}
        for place, group in enumerate(groups)
        if not group["params"]
    }
    first, *others = (group for group in groups if group["params"])
    first = first | {_TENSORLESS: moved} if moved else first
    return state_dict | {"param_groups": [first, *others]}


def restore_schedule(group: Group, saved: Options) -> None:
    """Bring back beta or gamma. A custom schedule stays the group's own."""
    name = group.weight_name
    if name not in group.own_keys() and name not in saved.get(_SHADOWED, {}):
        return  # the saved number is the wrapped optimizer's option of the same name
    group.weight = saved[name]
    if _describe(group.schedule) == "custom":
        return
    schedule = _schedule_in(saved)[1]
    if schedule == "custom":
        warnings.warn(
            f"the state dict was saved with a custom {name} schedule, which it cannot "
            f"hold; going on with {group.schedule!r}. Pass the schedule to the constructor",
            stacklevel=4,
        )
        if not callable(group.schedule):
            group.weight = group.schedule
    else:
        group.schedule = saved[name] if schedule == "constant" else PowerLaw(*schedule)


def _schedule_in(saved: Options) -> tuple[dict[str, Any] | None, Any]:
    """Return a saved group's rule state, and its schedule."""
    schedule = saved["schedule"]
    return (schedule[1], schedule[2]) if schedule[0] == "auto" else (None, schedule)


def _describe(schedule: Any) -> Any:
    if isinstance(schedule, PowerLaw):
        return astuple(schedule)
    return "custom" if callable(schedule) else "constant"


def _shapes(group: Group) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(tensor.shape) for tensor in group.tensors())
