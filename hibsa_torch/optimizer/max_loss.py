"""A loss module as the max side. It holds y, and its forward pass has done the y-update."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._ranks import copy_into
from ..losses.weighted import WeightedLoss
from ..prox.base import check_prox
from ..updates import residuals
from .groups import Group, MaxGroup, Options
from .max_tensors import checked_max_options, max_group
from .moves import Moves
from .sides import MaxSide, MinSide, Undo
from .state_format import Record, replace_options

if TYPE_CHECKING:
    from .iteration import Iteration
    from .problem import Problem


class LossGroup(MaxGroup):
    """No tensors under "params": trainers would clip them, checkpointers seek them in the model."""

    hidden = (*MaxGroup.hidden, "loss")
    loss: WeightedLoss

    def tensors(self) -> list[Tensor]:
        return [self.loss.weights]


class MaxLoss(MaxSide):
    def __init__(
        self, x: MinSide, loss: WeightedLoss, options: Options, taken: list[Group], r: int
    ) -> None:
        super().__init__(x.state)
        self._x = x
        name = type(loss).__name__
        if any(getattr(other, "loss", None) is loss for other in taken):
            raise ValueError(f"this {name} is already in the optimizer")
        if options["surrogate"] is not None or options["inner_steps"] != 1:
            raise ValueError(f"{name} is linear in y: its y-update is already exact")
        self.loss = loss
        self.group = max_group(LossGroup, options | {"params": []}, r)
        self.group.loss = loss
        check_prox("max_prox", self.group.prox, [loss.weights])
        self.groups = [self.group]

    @staticmethod
    def defaults_for(loss: WeightedLoss, defaults: Options) -> Options:
        """Return the optimizer's defaults as they apply to this loss."""
        own = loss.group_defaults
        return defaults | {
            "lr": own.get("lr") if defaults["lr"] is None else defaults["lr"],
            "recenter": defaults["recenter"] or own.get("recenter", 0.0),
            "surrogate": None,
            "inner_steps": 1,
        }

    def adopt(self) -> None:
        if self.group.prox is not None:
            self.loss.prox = self.group.prox

    def watch(self, problem: "Problem") -> None:
        self.loss.ledger.watch.belongs_to(self)

    def trained(self) -> list[Tensor]:
        return self._x.params()

    def warn_of_standstill(self, cause: str) -> None:
        self.loss.ledger.watch.warn(cause)

    def leaves(self) -> list[Tensor]:
        return [self.loss.ledger.mailbox]

    def point(self) -> list[Tensor]:
        reading = self.loss.pending()
        return [self.loss.weights] if reading is None else reading.state[:1]

    def learned(self) -> list[Tensor]:
        return list(self.loss.buffers())

    def answer_forward(self, device: torch.device) -> None:
        self.loss.contribute_nothing(device)

    def clear(self, set_to_none: bool = True) -> None:
        self.loss.ledger.reset()

    def set_aside(self) -> Undo:
        return self.loss.ledger.set_aside()

    def gradients(self, groups: Sequence[Group]) -> list[tuple[Group, int, Tensor]]:
        entry = self.loss.ledger.peek()
        return [] if entry is None else [(self.group, 0, entry.sums)]

    def pool(self) -> None:
        """The forward pass has done so."""

    def before_unscaling(self) -> None:
        self.loss.ledger.expire()

    def plan(self, iteration: "Iteration", moves: Moves) -> None:
        """The forward pass has looked ahead, and `finish` commits."""

    def check_alternation(self) -> None:
        """Every step is one."""

    def after_block(self) -> None:
        # Commit y after the first block, and owe nothing so that the others see the same y.
        self._commit(0.0, 0.0)

    def ascend(self, iteration: "Iteration") -> None:
        """The update stays owed until the next forward pass."""

    def finish(self, iteration: "Iteration") -> None:
        step, gamma = iteration.rates[self.group]
        self._commit(step, step * gamma)

    def skip(self) -> None:
        self.clear()
        self.loss.ledger.watch.step(recorded=True)

    def residuals(self, step: float) -> list[Tensor]:
        reading = self.loss.pending()
        if reading is None:
            name = type(self.loss).__name__
            raise ValueError(f"the closure did not use the {name} in training mode")
        return residuals(reading.state[:1], [-reading.values], step, self.loss.prox)

    def snapshot(self) -> Undo:
        buffers = self.learned()
        values = [buffer.clone() for buffer in buffers]
        return lambda: copy_into(buffers, values)

    def complete_state(self) -> None:
        """The loss holds it."""

    def kind(self, group: Group) -> str:
        return type(self.loss).__name__

    def save(self) -> dict[Group, Record]:
        options = self.group.options | {"loss_state": dict(self.loss.state_dict())}
        return {self.group: Record(options, [])}

    def check(self, records: dict[Group, Record]) -> None:
        options = records[self.group].options
        checked_max_options(options, None)
        if _layout(options["loss_state"]) != _layout(self.loss.state_dict()):
            raise ValueError(
                f"the {self.kind(self.group)}'s group has a damaged loss_state: "
                f"{_layout(options['loss_state'])}"
            )

    def load(self, records: dict[Group, Record]) -> None:
        options = dict(records[self.group].options)
        self.loss.load_state_dict(options.pop("loss_state"))
        self.loss.ledger.reset()
        replace_options(self.group, options)

    def _commit(self, step: float, pull: float) -> None:
        ledger = self.loss.ledger
        ledger.watch.step(recorded=ledger.unread() is not None)
        self.loss.commit(self.group.options["recenter"], step, pull)


def _layout(state: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {key: tuple(tensor.shape) for key, tensor in state.items()}
