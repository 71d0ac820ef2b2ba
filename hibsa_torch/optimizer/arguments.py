"""Reading what the user passes as parameters and groups."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from .._checks import non_negative
from ..losses.weighted import WeightedLoss
from .wrappable import is_optimizer

Options = dict[str, Any]

DEFAULT_STEP = 0.01


def without(options: Options, *keys: str | None) -> Options:
    return {key: value for key, value in options.items() if key not in keys}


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


def check_tensors(options: Options, maximize: bool, taken: list[tuple[Options, bool]]) -> None:
    """Raise unless the group's tensors can join those of the groups that are already there."""
    sides = {id(param): side for group, side in taken for param in group["params"]}
    for index, param in enumerate(options["params"]):
        if not isinstance(param, Tensor):
            hint = "; optimizers go in a list of their own" if is_optimizer(param) else ""
            raise TypeError(f"params must be tensors, got {type(param).__name__}{hint}")
        name = described(options, index, param, maximize)
        if not (param.is_floating_point() or param.is_complex()):
            raise TypeError(f"{name} must be floating-point or complex, got {param.dtype}")
        if not (param.is_leaf or param.retains_grad):
            raise ValueError(f"{name} is not a leaf tensor; detach it before requires_grad_()")
        if id(param) in sides:
            same_side = sides[id(param)] == maximize
            where = "in the optimizer more than once" if same_side else "on both sides, min and max"
            raise ValueError(f"{name} is {where}")
        sides[id(param)] = maximize


def described(options: Options, index: int, tensor: Tensor, maximize: bool) -> str:
    names = options.get("param_names")
    label = repr(names[index]) if names else index
    return f"{'max' if maximize else 'min'} parameter {label} of shape {tuple(tensor.shape)}"
