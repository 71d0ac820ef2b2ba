"""What the iteration asks of the two sides."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._clock import Clock
from ..._ranks import copy_into, gathered
from ..._tensors import widen
from ...updates import residuals
from ..groups import Group
from ..moves import Moves
from ..saving.shared_state import State
from ..saving.state_format import Record

Undo = Callable[[], None]


class Step(Protocol):
    """What a side may ask of the iteration under way. `Iteration` explains each part."""

    r: Any
    guarded: bool
    rates: dict[Any, tuple[Any, Any]]

    def evaluate(self, wanted: Sequence[Group]) -> Any: ...

    def guard(self, gradients: list[tuple[Group, int, Tensor]]) -> None: ...

    def forget_records(self) -> None: ...

    def solve(self, group: Any, params: list[Any], anchors: list[Tensor]) -> list[Tensor]: ...


class Sides(Protocol):
    """Both sides of one optimizer."""

    x: "MinSide"
    ys: "list[MaxSide]"


class Side(ABC):
    """Some groups and their state. The methods that have a body serve groups of tensors."""

    groups: list[Any]

    def __init__(self, state: State) -> None:
        self.groups, self.state = [], state

    def adopt(self) -> None:
        """Take charge of the user's objects, once all arguments have been accepted."""
        return

    def watch(self, problem: Sides) -> None:
        """Start looking for mistakes. This is done again for a copy, which has no hooks."""
        return

    def params(self) -> list[Tensor]:
        return [param for group in self.groups for param in group.params]

    def clear(self, set_to_none: bool = True) -> None:
        """Drop the gradients."""
        for group in self.groups:
            for param in group.params:
                if set_to_none:
                    param.grad = None
                elif param.grad is not None:
                    if param.grad.requires_grad:
                        param.grad = param.grad.detach()
                    param.grad.zero_()

    def set_aside(self) -> Undo:
        """Return a function that brings back the present gradients."""
        gradients = [(param, param.grad) for param in self.params()]

        def restore() -> None:
            for param, gradient in gradients:
                param.grad = gradient

        return restore

    def gradients(self, groups: Sequence[Group]) -> list[tuple[Group, int, Tensor]]:
        """Return the gradients that these groups have, each with its group and place."""
        return [
            (group, index, param.grad)
            for group in groups
            for index, param in enumerate(group.params)
            if param.grad is not None
        ]

    def residuals(self, step: float) -> list[Tensor]:
        """Return this side's part of the gap (16)."""
        return [part for group in self.groups for part in _residuals(group, step)]

    def snapshot(self) -> Undo:
        """Return a function that brings back the present values and state."""
        params = self.params()
        values = [param.detach().clone() for param in params]
        return lambda: copy_into(params, values) if params else None

    @abstractmethod
    def complete_state(self) -> None:
        """Give every parameter an entry in the state, as torch.distributed.checkpoint demands."""

    def save(self) -> dict[Group, Record]:
        return {
            group: Record(group.options, [self.state.get(param) for param in group.params])
            for group in self.groups
        }

    @abstractmethod
    def check(self, records: dict[Group, Record]) -> None:
        """Raise unless `load` would take these."""

    @abstractmethod
    def load(self, records: dict[Group, Record]) -> None: ...

    @abstractmethod
    def kind(self, group: Any) -> str:
        """Return the name by which a state dict is matched to this group."""

    def refresh(self, clock: Clock) -> None:
        """Notice groups that came in by another way than `add`."""
        return

    def wrapped(self) -> list[Any]:
        """Return the optimizers that it steps."""
        return []

    def drop(self, group: Group) -> None:
        self.groups.remove(group)


class MinSide(Side):
    defaults: dict[str, Any]
    """The optimizer's `defaults`."""
    stepping = False
    """Whether a wrapped optimizer's step is now running on HiBSA's behalf."""

    @abstractmethod
    def add(self, given: dict[str, Any], taken: list[Group], r: int) -> None:
        """Add a last block, or raise and change nothing."""

    @abstractmethod
    def blocks(self, per_batch: bool) -> list[list[Any]]:
        """Return the groups that move together, in order.

        With `per_batch`, the closure is a trainer's step, which is not to be repeated lightly.
        """

    @abstractmethod
    def plan(self, block: list[Any], iteration: Step, moves: Moves) -> None:
        """Add the x-update (12) of these groups."""

    @abstractmethod
    def create_state(self) -> None:
        """If there is no state yet, make it by a step with zero rates and gradients."""

    def trained(self) -> list[Tensor]:
        return self.params()

    def handles_scaling(self) -> bool:
        """Whether it can unscale its gradients and skip a step on the device, for GradScaler."""
        return False

    def scaled(self, scale: Tensor | None, overflow: Tensor) -> AbstractContextManager[None]:
        """Within this, steps do so."""
        raise NotImplementedError


class MaxSide(Side):
    @abstractmethod
    def leaves(self) -> list[Tensor]:
        """Return what every backward pass must reach, even one for a single block of x."""

    @abstractmethod
    def point(self) -> list[Tensor]:
        """Return the y at which the gradients were taken."""

    @abstractmethod
    def learned(self) -> list[Tensor]:
        """Return y and all state that is the same on every rank."""

    def handles_scaling(self) -> bool:
        """Whether a step that the device skips can be undone there, for GradScaler."""
        return True

    def begin(self) -> None:
        """A step is about to be taken."""
        return

    def note_overwritten(self) -> None:
        """The tensors of `learned` were given the values of another time or rank."""
        return

    def answer_forward(self, device: torch.device) -> None:
        """On a rank that has run out of data, answer the collectives of the others' forward."""
        return

    @abstractmethod
    def would_exchange(self, ends_step: bool) -> bool:
        """Whether a training pass that began now would make this side call a collective."""

    @abstractmethod
    def take_exchange(self) -> bool:
        """Return whether it has called one since this was last asked."""

    @abstractmethod
    def pool(self) -> None:
        """Make the gradients the same on all ranks."""

    def watch(self, problem: Sides) -> None:
        for group in self.groups:
            group.side = self

    @abstractmethod
    def before_unscaling(self, group: Group) -> None:
        """A loss scaler is about to judge this group's gradients, and may then skip the step."""

    @abstractmethod
    def plan(self, iteration: Step, moves: Moves) -> None:
        """Add the y-update (13) from the gradients that x moves by."""

    @abstractmethod
    def check_alternation(self) -> None:
        """Raise if `ascend` would not work."""

    @abstractmethod
    def after_block(self) -> None:
        """One block of x has moved, in an alternating step."""

    @abstractmethod
    def ascend(self, iteration: Step) -> None:
        """Update y at the new x, in an alternating step."""

    @abstractmethod
    def finish(self, iteration: Step) -> None:
        """End the iteration."""

    @abstractmethod
    def skip(self) -> None:
        """The step was left out."""

    def warn_of_standstill(self, cause: str) -> None:
        warnings.warn(f"y has a gradient, but cannot move: {cause}", stacklevel=2)


def _residuals(group: Group, step: float) -> list[Tensor]:
    params = [param for param in group.params if param.requires_grad]
    if not params:
        return []
    points = [widen(gathered(param)) for param in params]
    gradients = [
        torch.zeros_like(point) if param.grad is None else widen(gathered(param.grad).to_dense())
        for param, point in zip(params, points, strict=True)
    ]
    downhill = [-gradient for gradient in gradients] if group.maximize else gradients
    return residuals(points, downhill, step, group.prox)
