"""Which optimizers can be a side, and with which proxes."""

import inspect
import weakref
from typing import Any

from torch import optim

from .._callers import is_trainers_wrapper
from ..prox import Box, Prox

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
_GROUPWISE = (*_ENTRYWISE, optim.ASGD, getattr(optim, "Muon", optim.SGD))

IN_SERVICE: "weakref.WeakSet[optim.Optimizer]" = weakref.WeakSet()


def is_optimizer(candidate: Any) -> bool:
    """Some wrappers, such as schedulefree's, have an optimizer's methods but not its class."""
    return all(hasattr(candidate, name) for name in ("param_groups", "step", "state_dict"))


def is_hibsa(candidate: Any) -> bool:
    return hasattr(candidate, "stationarity_gap")


def drives(optimizer: Any, loss: Any) -> bool:
    """Whether the loss is the max side of this HiBSA, or of one that a trainer has wrapped."""
    driver = loss.ledger.driver()
    return any(getattr(layer, "_groups", False) is driver for layer in layers(optimizer))


def ascends(optimizer: optim.Optimizer, maximize: Any) -> bool:
    """Some optimizers keep `maximize` as an attribute, and not in their groups."""
    return bool(maximize) or getattr(optimizer, "maximize", 0) is True


def defaults_of(optimizer: optim.Optimizer) -> dict[str, Any]:
    """Return the options of the optimizer and of all that it wraps."""
    inside_out = reversed(layers(optimizer))
    return {k: v for layer in inside_out for k, v in getattr(layer, "defaults", {}).items()}


def layers(optimizer: optim.Optimizer) -> list[optim.Optimizer]:
    """Return the optimizer and all that it wraps."""
    found = [optimizer]
    for outer in found:
        held = (value for value in vars(outer).values() if _is_layer(value))
        found += [inner for inner in held if inner not in found]
    return found


def _is_layer(value: Any) -> bool:
    """DeepSpeed's wrappers are no torch optimizers, but hold one."""
    held = getattr(value, "__dict__", {}).get("optimizer")
    return isinstance(value, optim.Optimizer) or (
        isinstance(held, optim.Optimizer) and is_optimizer(value)
    )


def methods(optimizers: list[optim.Optimizer], name: str) -> list[Any]:
    """Return the optimizers' methods of this name."""
    # A wrapper such as Lookahead may not pass the call on, so take the outermost that has it.
    having = ([getattr(o, name) for o in layers(each) if hasattr(o, name)] for each in optimizers)
    return [found[0] for found in having if found and callable(found[0])]


def steps_groups_apart(optimizer: optim.Optimizer) -> bool:
    """Whether it is known to keep no state that spans its groups."""
    return any(type(optimizer).step is kind.step for kind in _GROUPWISE)


def check_wrappable(optimizer: optim.Optimizer, lr: Any, maximize: bool = False) -> None:
    name, side, rate = type(optimizer).__name__, *(("max", "rho") if maximize else ("min", "lr"))
    for layer in layers(optimizer):
        reason = _refusal(layer)
        if reason:
            raise ValueError(f"{type(layer).__name__} cannot be the {side} side: {reason}")
    if optimizer in IN_SERVICE:
        raise ValueError(f"this {name} already serves a HiBSA; build a new one")
    for group in optimizer.param_groups:
        if not maximize and ascends(optimizer, group.get("maximize")):
            raise ValueError("the optimizer given as min_params has maximize=True")
        if lr is not None and group.get("lr") != lr:
            raise ValueError(
                f"{rate}={lr} contradicts the wrapped optimizer's {group.get('lr')}; drop it"
            )


def check_settings(
    optimizer: optim.Optimizer, options: dict[str, Any], settings: dict[str, Any], maximize: bool
) -> None:
    """Refuse what would not be exact with this optimizer's step."""
    name, prox = type(optimizer).__name__, settings["prox"]
    side, weight = ("max", "gamma") if maximize else ("min", "beta")
    if settings["surrogate"] is not None:
        raise ValueError(
            f"a {side}_surrogate replaces the step of {name}; pass the parameters instead"
        )
    if settings["schedule"] and (defaults_of(optimizer) | options).get("lr") is None:
        raise ValueError(f"{weight} damps the lr, and this {name} has none; drop it")
    if prox is None or (isinstance(prox, Box) and isinstance(optimizer, _ENTRYWISE)):
        return
    if type(optimizer) is optim.SGD and (
        not options.get("momentum", optimizer.defaults["momentum"])
        or (isinstance(prox, Prox) and prox.is_set)
    ):
        return
    raise ValueError(
        f"a step of {name} followed by the prox {prox!r} has the wrong fixed points. Adaptive "
        "optimizers take a Box, SGD with momentum any set, and plain SGD any prox"
    )


def _refusal(optimizer: optim.Optimizer) -> str | None:
    if is_trainers_wrapper(optimizer):
        return (
            "a trainer has already wrapped it, and may scale or skip its steps behind HiBSA's "
            "back. Build HiBSA around the plain optimizer, and give HiBSA to the trainer"
        )
    if is_hibsa(optimizer):
        return "it has a max side of its own. Give one HiBSA a list of all max sides"
    if getattr(optimizer, "_overlap_with_ddp", False) or hasattr(optimizer, "fused_backward"):
        return "it steps during the backward pass. Choose an optimizer or option that does not"
    arguments = inspect.signature(type(optimizer).step).parameters.values()
    required = [a for a in arguments if a.default is a.empty and a.kind is a.POSITIONAL_OR_KEYWORD]
    if len(required) > 1 or hasattr(optimizer, "first_step") or type(optimizer).__name__ == "AliG":
        return (
            "it evaluates the loss itself in each step. Use one whose step() needs the "
            "gradients alone"
        )
    return None
