"""Reading what the user passes as parameters and groups."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from .._checks import non_negative
from ..losses.weighted import WeightedLoss
from ..prox.base import check_prox
from .groups import Group, Options
from .wrappable import is_optimizer

DEFAULT_STEP = 0.01

_ALIASES = {
    False: {"min_prox": "prox", "min_surrogate": "surrogate"},
    True: {"max_prox": "prox", "max_surrogate": "surrogate", "rho": "lr"},
}
_OTHER_SIDE = {
    False: ("gamma", "recenter", "inner_steps", *_ALIASES[True]),
    True: ("beta", *_ALIASES[False]),
}


def items_of(name: str, given: Any) -> list[Any]:
    """List what torch accepts as `params`, and optimizers and loss modules, alone or in a list."""
    if is_optimizer(given) or (isinstance(given, nn.Module) and not isinstance(given, Iterable)):
        given = [given]
    if isinstance(given, Tensor | set | dict) or not isinstance(given, Iterable):
        raise TypeError(
            f"{name} must be an ordered iterable of tensors or group dicts, "
            f"got {type(given).__name__}"
        )
    items = list(given)
    if not items:
        hint = "; for a RobustLoss or ConstrainedLoss, pass the module itself"
        raise ValueError(f"{name} is empty{hint if name == 'max_params' else ''}")
    return items


def as_groups(name: str, items: list[Any]) -> list[Options]:
    """Return fresh group dicts. Loose tensors share the last one."""
    groups: list[Options] = [
        dict(item) if isinstance(item, dict) else {"params": item}
        for item in items
        if isinstance(item, dict | nn.Module)
    ]
    loose = [item for item in items if not isinstance(item, dict | nn.Module)]
    groups += [{"params": loose}] if loose else []
    for group in groups:
        if group.setdefault("maximize", name == "max_params") != (name == "max_params"):
            raise ValueError(f"a group in {name} has maximize={group['maximize']}")
    return groups


def loss_in(params: Any) -> WeightedLoss | None:
    """Return the loss module that `params` is, looking through torch.compile's wrapper."""
    if isinstance(params, list | tuple) and len(params) == 1:
        params = params[0]
    params = getattr(params, "_orig_mod", params)
    return params if isinstance(params, WeightedLoss) else None


def with_defaults(given: Options, defaults: Options, maximize: bool) -> Options:
    """Return a new group's options under their own names, with the defaults for the rest."""
    options = {key: value for key, value in given.items() if key != "maximize"}
    for key in _OTHER_SIDE[maximize]:
        if key in options:
            side = "max" if maximize else "min"
            raise ValueError(f"{key}={options[key]!r} is no option of a {side} group")
    for key in ("momentum", "weight_decay", "betas"):
        if options.get(key):
            raise ValueError(
                f"{key}={options[key]} would be ignored: it needs a torch optimizer as min_params"
            )
    return defaults | without_aliases(options, maximize)


def without_aliases(options: Options, maximize: bool) -> Options:
    options = dict(options)
    for alias, key in _ALIASES[maximize].items():
        if alias in options:
            if key in options:
                raise ValueError(f"a group has both {alias} and {key}, which are the same option")
            options[key] = options.pop(alias)
    return options


def is_auto(rho: Any) -> bool:
    if isinstance(rho, str) and rho != "auto":
        raise ValueError(f"rho must be a number or 'auto', got {rho!r}")
    return isinstance(rho, str)


def checked_step(name: str, step: Any) -> float | Tensor:
    if name == "rho" and is_auto(step):
        raise ValueError(
            "rho='auto' needs a RobustLoss or ConstrainedLoss. For tensors give a number, if need "
            "be in their own group: {'params': [y], 'rho': 0.01}"
        )
    if isinstance(step, Tensor) and step.is_meta:
        return step
    number = non_negative(name, DEFAULT_STEP if step is None else step)
    return step if isinstance(step, Tensor) else number


def listed(params: Any) -> Options:
    """Return the "params" of a group as a list, and their "param_names" if they have names."""
    if loss_in(params) is not None:
        raise ValueError(f"a {type(loss_in(params)).__name__} belongs on the max side")
    if isinstance(params, nn.Module) and not isinstance(params, Iterable):
        raise TypeError(
            f"params must be tensors, got {type(params).__name__}; pass its .parameters(), "
            "or on the max side the RobustLoss or ConstrainedLoss itself"
        )
    if isinstance(params, set):
        raise TypeError("params must be ordered, got a set")
    params = [params] if isinstance(params, Tensor) else list(params)
    if any(isinstance(item, tuple) for item in params):
        return {"params": [p for _, p in params], "param_names": [name for name, _ in params]}
    return {"params": params}


def check_tensors(group: Group, taken: list[Group]) -> None:
    """Raise unless the group's tensors can join those of the groups that are already there."""
    owners = {id(param): other for other in taken for param in other.params}
    for index, param in enumerate(group.params):
        if not isinstance(param, Tensor):
            hint = "; optimizers go in a list of their own" if is_optimizer(param) else ""
            raise TypeError(f"params must be tensors, got {type(param).__name__}{hint}")
        name = group.describe(index)
        if not (param.is_floating_point() or param.is_complex()):
            raise TypeError(f"{name} must be floating-point or complex, got {param.dtype}")
        if not (param.is_leaf or param.retains_grad):
            raise ValueError(f"{name} is not a leaf tensor; detach it before requires_grad_()")
        if id(param) in owners:
            same_side = owners[id(param)].maximize == group.maximize
            where = "in the optimizer more than once" if same_side else "on both sides, min and max"
            raise ValueError(f"{name} is {where}")
        owners[id(param)] = group
    check_prox(f"{group.side_name}_prox", group.prox, group.tensors())
