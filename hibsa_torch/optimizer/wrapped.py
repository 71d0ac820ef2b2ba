"""A torch optimizer serving as the min side."""

from typing import Any

from torch import Tensor, optim

from ..prox import Box, Prox
from .groups import Group

# These scale each entry on its own, so clipping to a box keeps their fixed points right.
_ENTRYWISE = (
    optim.Adadelta,
    optim.Adafactor,
    optim.Adagrad,
    optim.Adam,
    optim.AdamW,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.RMSprop,
    optim.Rprop,
    optim.SGD,
    optim.SparseAdam,
)


def check_wrappable(inner: optim.Optimizer, lr: Any) -> None:
    if isinstance(inner, optim.LBFGS):
        raise ValueError("LBFGS cannot be the min side: it runs a loop of its own in each step")
    for group in inner.param_groups:
        if "scheduled" in group:
            raise ValueError(f"this {type(inner).__name__} already serves a HiBSA; build a new one")
        if group.get("maximize"):
            raise ValueError("the optimizer given as min_params has maximize=True")
        if lr is not None and group["lr"] != lr:
            raise ValueError(f"lr={lr} contradicts the wrapped optimizer's {group['lr']}; drop it")


def check_wrapped(inner: optim.Optimizer, group: Group) -> None:
    """Refuse what would not be exact with this optimizer's step."""
    name = type(inner).__name__
    if group["surrogate"] is not None:
        raise ValueError(
            f"a min_surrogate replaces the step of {name}; pass the parameters instead"
        )
    prox = group["prox"]
    if prox is None or (isinstance(prox, Box) and isinstance(inner, _ENTRYWISE)):
        return
    if type(inner) is optim.SGD and (
        not group.get("momentum", inner.defaults["momentum"])
        or (isinstance(prox, Prox) and prox.is_set)
    ):
        return
    raise ValueError(
        f"a step of {name} followed by the prox {prox!r} has the wrong fixed points. Adaptive "
        "optimizers take a Box, SGD with momentum any set, and plain SGD any prox"
    )


def step_wrapped(inner: optim.Optimizer, blocks: list[tuple[Group, float]]) -> None:
    """Step only these groups, each with its damped learning rate."""
    all_groups = inner.param_groups
    rates = [group["lr"] for group, _ in blocks]
    try:
        inner.param_groups = [group for group, _ in blocks]
        for (group, step), rate in zip(blocks, rates, strict=True):
            group["lr"] = rate.new_full(rate.shape, step) if isinstance(rate, Tensor) else step
        inner.step()
    finally:
        inner.param_groups = all_groups
        for (group, _), rate in zip(blocks, rates, strict=True):
            group["lr"] = rate
