"""The form of a y-update. A rule changes no tensor, and knows of no hook, rank or device."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record", bound=NamedTuple)


class Iterate(TypedDict):
    """What every rule's state holds. The update that is owed has this step and pull."""

    weights: Tensor
    center: Tensor
    owed_step: Tensor
    owed_pull: Tensor


class Rule(NamedTuple):
    """A state is a dict of tensors. Its vectors have one entry for each of y's.

    Attributes:
        init: like -> state.
        update: (state, observation) -> (y, state). It runs in every forward pass, so that x's
            gradient has the new y. The state is kept only if the step is taken.
        finish: (state, observation, `StepEnd`) -> state, once for each step that is taken.
        renewed: the entries that `update` may renew for each further x-block of an iteration.
        steps: state -> the steps so far, for a `finish` that leaves out work at most steps.
        owes: whether `update` reads the owed step and pull.
    """

    init: Callable[[Tensor], Any]
    update: Callable[[Any, Any], tuple[Tensor, Any]]
    finish: Callable[[Any, Any, "StepEnd"], Any] = lambda state, _observation, _end: state
    renewed: tuple[str, ...] = ()
    steps: Callable[[Any], Tensor] | None = None
    owes: bool = True


class StepEnd(NamedTuple):
    """`number` counts the steps with this one. It is None where only the state may tell it."""

    recenter: float
    number: int | None = None


def start(weights: Tensor) -> Iterate:
    step, pull = weights.new_zeros(()), weights.new_zeros(())
    center = torch.zeros_like(weights)
    return {"weights": weights, "center": center, "owed_step": step, "owed_pull": pull}


def zeros(like: Tensor, vectors: tuple[str, ...], scalars: tuple[str, ...] = ()) -> Any:
    state = {name: torch.zeros_like(like) for name in vectors}
    return state | {name: like.new_zeros(()) for name in scalars}


def ascent(state: Iterate, values: Tensor, step: Tensor) -> Tensor:
    """Return the argument of the prox in the y-update (13)."""
    return state["weights"].lerp(state["center"], state["owed_pull"]).addcmul_(values, step)


def replaced(record: Record, **changes: Any) -> Record:
    """Like `_replace`, which torch 2.5 cannot compile."""
    kind: Any = type(record)
    return kind(*[changes.get(name, record[k]) for k, name in enumerate(kind._fields)])


def changed_where(condition: Tensor | bool, changes: dict[str, Tensor], state: Any) -> Any:
    """Return the state, with the changes wherever the condition holds."""
    if isinstance(condition, Tensor):
        changes = {name: torch.where(condition, new, state[name]) for name, new in changes.items()}
    return state if condition is False else {**state, **changes}  # torch 2.5 cannot compile |
