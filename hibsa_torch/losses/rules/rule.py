"""The form of a y-update. A rule changes no tensor, and knows of no hook, rank or device."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record", bound=NamedTuple)
Single = Annotated[Tensor, "one number for all of y"]


class Iterate(TypedDict):
    """What every rule's state holds. The update that is owed has this step and pull."""

    weights: Tensor
    center: Tensor
    owed_step: Single
    owed_pull: Single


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


def zeros(declared: Any, like: Tensor) -> Any:
    """Return a state of this declaration, with vectors like `like`."""
    kinds = declared.__annotations__.items()
    return {name: like.new_zeros(() if kind == Single else like.shape) for name, kind in kinds}


def replaced(record: Record, **changes: Any) -> Record:
    """Like `_replace`, which torch 2.5 cannot compile."""
    kind: Any = type(record)
    return kind(*[changes.get(name, record[k]) for k, name in enumerate(kind._fields)])


def changed_where(condition: Tensor | bool, changes: dict[str, Tensor], state: Any) -> Any:
    """Return the state, with the changes wherever the condition holds."""
    if isinstance(condition, Tensor):
        changes = {name: torch.where(condition, new, state[name]) for name, new in changes.items()}
    return state if condition is False else {**state, **changes}  # torch 2.5 cannot compile |
