"""Parameter groups: building them from the user's arguments, checking them, reading them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._checks import fraction, non_negative
from ..losses.weighted import WeightedLoss
from ..prox.base import check_prox
from ..schedules import value_at
from ..updates import checked_inner_steps

Group = dict[str, Any]

DEFAULT_STEP = 0.01

_ALIASES = {
    False: {"min_prox": "prox", "min_surrogate": "surrogate"},
    True: {"max_prox": "prox", "max_surrogate": "surrogate", "rho": "lr"},
}
_OTHER_SIDE = {
    False: ("gamma", "recenter", "inner_steps", *_ALIASES[True]),
    True: ("beta", *_ALIASES[False]),
}


def as_groups(params: Any, maximize: bool) -> list[Group]:
    """Turn what torch accepts as `params`, or a loss module, into fresh group dicts."""
    name = "max_params" if maximize else "min_params"
    if isinstance(params, WeightedLoss):
        params = [params]
    if isinstance(params, Tensor | set | dict) or not isinstance(params, Iterable):
        raise TypeError(
            f"{name} must be an ordered iterable of tensors or group dicts, "
            f"got {type(params).__name__}"
        )
    items = list(params)
    if not items:
        hint = "; for a RobustLoss or ConstrainedLoss, pass the module itself" if maximize else ""
        raise ValueError(f"{name} is empty{hint}")
    whole = [item for item in items if isinstance(item, dict | WeightedLoss)]
    loose = [item for item in items if not isinstance(item, dict | WeightedLoss)]
    groups: list[Group] = [
        dict(item) if isinstance(item, dict) else {"params": item} for item in whole
    ]
    groups += [{"params": loose}] if loose else []
    for group in groups:
        if group.setdefault("maximize", maximize) != maximize:
            raise ValueError(f"a group in {name} has maximize={group['maximize']}")
    return groups


def complete(group: Group, defaults: Group, taken: list[Group]) -> None:
    """Fill in a new group's options and check them. `taken` are the groups already there."""
    maximize = group["maximize"] = bool(group.get("maximize", False))
    for key in _OTHER_SIDE[maximize]:
        if key in group:
            raise ValueError(f"{key}={group[key]!r} is no option of a {side_of(group)} group")
    for alias, key in _ALIASES[maximize].items():
        if alias in group:
            if key in group:
                raise ValueError(f"a group has both {alias} and {key}, which are the same option")
            group[key] = group.pop(alias)
    if isinstance(group["params"], WeightedLoss):
        defaults = _adopt_loss(group, defaults, taken)
    else:
        _list_params(group, taken)
    for key, value in defaults.items():
        group.setdefault(key, value)
    if group["lr"] is None:
        group["lr"] = DEFAULT_STEP
    group["schedule"] = group["scheduled"] = None
    check_options(group)
    check_prox(f"{side_of(group)}_prox", group["prox"], tensors_of(group))


def check_options(group: Group) -> None:
    step = step_of(group)
    if not isinstance(group["lr"], Tensor):
        group["lr"] = step
    if group["surrogate"] is not None and not callable(group["surrogate"]):
        raise TypeError(f"a surrogate must be callable, got {group['surrogate']!r}")
    if group["maximize"]:
        group["recenter"] = fraction("recenter", group["recenter"])
        group["inner_steps"] = checked_inner_steps(group["inner_steps"], group["surrogate"])


def side_of(group: Group) -> str:
    return "max" if group["maximize"] else "min"


def weight_key(group: Group) -> str:
    return "gamma" if group["maximize"] else "beta"


def tensors_of(group: Group) -> list[Tensor]:
    return [group["loss"].weights] if "loss" in group else group["params"]


def step_of(group: Group) -> float:
    return non_negative("rho" if group["maximize"] else "lr", group["lr"])


def schedule_of(group: Group) -> Any:
    """Return the schedule in force. A value written into the group by hand replaces it."""
    value = group[weight_key(group)]
    return group["schedule"] if value == group["scheduled"] else value


def weight_at(group: Group, r: int) -> float:
    """Return the group's beta or gamma for iteration r, without changing the group."""
    return value_at(weight_key(group), schedule_of(group), r)


def publish_weight(group: Group, weight: float) -> None:
    schedule = schedule_of(group)
    group["schedule"] = schedule if callable(schedule) else None
    group["scheduled"] = weight if callable(schedule) else None
    group[weight_key(group)] = weight


def _adopt_loss(group: Group, defaults: Group, taken: list[Group]) -> Group:
    loss = group["params"]
    if not group["maximize"]:
        raise ValueError(f"a {type(loss).__name__} belongs on the max side")
    if any(other.get("loss") is loss for other in taken):
        raise ValueError(f"this {type(loss).__name__} is already in the optimizer")
    if group.get("surrogate") is not None or group.get("inner_steps", 1) != 1:
        raise ValueError(f"{type(loss).__name__} is linear in y: its y-update is already exact")
    # No tensors under "params": trainers would clip them, and checkpointers seek them in the model.
    group["params"], group["loss"] = [], loss
    defaults = {**defaults, "surrogate": None, "inner_steps": 1}
    if defaults["lr"] is None:
        defaults["lr"] = loss.group_defaults.get("lr")
    defaults["recenter"] = defaults["recenter"] or loss.group_defaults.get("recenter", 0.0)
    return defaults


def _list_params(group: Group, taken: list[Group]) -> None:
    params = group["params"]
    if isinstance(params, set):
        raise TypeError("params must be ordered, got a set")
    params = [params] if isinstance(params, Tensor) else list(params)
    if any(isinstance(item, tuple) for item in params):
        group["param_names"] = [name for name, _ in params]
        params = [tensor for _, tensor in params]
    group["params"] = params
    owners = {id(param): other for other in taken for param in other["params"]}
    for index, param in enumerate(params):
        if not isinstance(param, torch.Tensor):
            raise TypeError(f"params must be tensors, got {type(param).__name__}")
        name = describe(group, index)
        if not (param.is_floating_point() or param.is_complex()):
            raise TypeError(f"{name} must be floating-point or complex, got {param.dtype}")
        if not (param.is_leaf or param.retains_grad):
            raise ValueError(f"{name} is not a leaf tensor; detach it before requires_grad_()")
        if id(param) in owners:
            same_side = owners[id(param)]["maximize"] == group["maximize"]
            where = "in the optimizer more than once" if same_side else "on both sides, min and max"
            raise ValueError(f"{name} is {where}")
        owners[id(param)] = group


def describe(group: Group, index: int) -> str:
    label = repr(group["param_names"][index]) if "param_names" in group else index
    return f"{side_of(group)} parameter {label} of shape {tuple(tensors_of(group)[index].shape)}"
