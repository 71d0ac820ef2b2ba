"""A loss module as the max side. It holds y, and its forward pass has done the y-update."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..._clock import is_capturing
from ..._ranks import copy_into, world_size
from ..._tensors import Scalar
from ...losses.weighted import WeightedLoss
from ...prox.base import check_prox
from ...updates import residuals
from ..arguments import is_auto
from ..groups import Group, MaxGroup, Options
from ..moves import Moves
from ..saving.state_format import Record, replace_options
from .base import MaxSide, Sides, Step, Undo
from .max_tensors import checked_max_options, max_group


class Trained(Protocol):
    def trained(self) -> list[Tensor]:
        """Return the tensors of the min side."""


class LossGroup(MaxGroup):
    """No tensors under "params": trainers would clip them, checkpointers seek them in the model."""

    hidden = (*MaxGroup.hidden, "loss")
    loss: WeightedLoss

    def chosen_rho(self) -> float | None:
        """Return rho as it is before any scheduler, unless that would wait for the device."""
        options = self.options
        rho = options["initial_lr" if "initial_lr" in options else "lr"]
        return float(rho) if getattr(rho, "is_cpu", True) else None

    def tensors(self) -> list[Tensor]:
        return [self.loss.weights]


class MaxLoss(MaxSide):
    def __init__(
        self, x: Trained, loss: WeightedLoss, options: Options, taken: list[Group], r: int
    ) -> None:
        super().__init__({})
        self._x = x
        name = type(loss).__name__
        if any(getattr(other, "loss", None) is loss for other in taken):
            raise ValueError(f"this {name} is already in the optimizer")
        if options["surrogate"] is not None or options["inner_steps"] != 1:
            raise ValueError(f"{name} is linear in y: its y-update is already exact")
        self.loss = loss
        self._auto, self._committed = is_auto(options["lr"]), False
        # Schedulers need a number to work on. Under "auto" nothing reads it.
        own: Options = {"params": []} | ({"lr": 1.0} if self._auto else {})
        self.group = max_group(LossGroup, options | own, r)
        self.group.follows_lr = not self._auto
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
        self.loss.configure(self.group.prox, self._auto)

    def watch(self, problem: Sides) -> None:
        super().watch(problem)
        self.loss.ledger.watch.belongs_to(self)
        self.loss.clock = None  # the optimizer counts the steps and saves the statistics

    def trained(self) -> list[Tensor]:
        return self._x.trained()

    def before_pass(self) -> None:
        """`HiBSA.zero_grad` has dropped any record that is out of date."""

    def remove(self) -> None:
        """Another optimizer drives the loss from now on, and this one has no hooks."""

    def warn_of_standstill(self, cause: str) -> None:
        self.loss.ledger.watch.warn(cause)

    def leaves(self) -> list[Tensor]:
        return [self.loss.ledger.mailbox]

    def point(self) -> list[Tensor]:
        terms = self.loss.residual_terms()
        return [self.loss.weights if terms is None else terms[0]]

    def learned(self) -> list[Tensor]:
        return [*self.loss.buffers(), *self.loss.statistics.values()]

    def note_overwritten(self) -> None:
        self.loss.note_overwritten()

    def answer_forward(self, device: torch.device) -> None:
        if self.would_exchange(ends_step=True):
            self.loss.contribute_nothing(device)

    def would_exchange(self, ends_step: bool) -> bool:
        return self.loss.training and world_size(self.loss.distributed) > 1

    def take_exchange(self) -> bool:
        exchanged, self.loss.ledger.exchanged = self.loss.ledger.exchanged, False
        return exchanged

    def clear(self, set_to_none: bool = True) -> None:
        self.loss.ledger.reset()

    def set_aside(self) -> Undo:
        return self.loss.ledger.set_aside()

    def gradients(self, groups: Sequence[Group]) -> list[tuple[Group, int, Tensor]]:
        record = self.loss.ledger.peek()
        return [] if record is None else [(self.group, 0, record.totals.rows[0])]

    def pool(self) -> None:
        """The forward pass has done so."""

    def before_unscaling(self, group: Group) -> None:
        self.loss.ledger.expire()

    def plan(self, iteration: Step, moves: Moves) -> None:
        """The forward pass has looked ahead, and `finish` commits."""

    def check_alternation(self) -> None:
        """Every step is one."""

    def after_block(self) -> None:
        # Commit y after the first block, and owe nothing so that the others see the same y.
        self._committed |= self._commit(0.0, 0.0)

    def ascend(self, iteration: Step) -> None:
        """The update stays owed until the next forward pass."""

    def finish(self, iteration: Step) -> None:
        self.end_step(iteration.r, *iteration.rates[self.group])

    def end_step(self, r: Any, step: Scalar, gamma: Scalar) -> None:
        step, pull = (1.0, 1.0) if self._auto else (step, step * gamma)
        if isinstance(r, Tensor):  # so that the loss keeps off the host as well
            step = step if isinstance(step, Tensor) else torch.full_like(r, step)
        self._commit(step, pull)
        self._committed = False
        if not (torch.compiler.is_compiling() or is_capturing()):
            self.loss.advise(None if self._auto else self.group.chosen_rho())

    def skip(self) -> None:
        self.clear()
        self._committed = False
        self.loss.ledger.watch.step(recorded=True)

    def residuals(self, step: float) -> list[Tensor]:
        terms = self.loss.residual_terms()
        if terms is None:
            name = type(self.loss).__name__
            raise ValueError(f"the closure did not use the {name} in training mode")
        return residuals([terms[0]], [-terms[1]], step, terms[2])

    def snapshot(self) -> Undo:
        buffers = self.learned()
        values = [buffer.clone() for buffer in buffers]

        def restore() -> None:
            copy_into(buffers, values)
            self.note_overwritten()

        return restore

    def complete_state(self) -> None:
        """The loss holds it."""

    def kind(self, group: Group) -> str:
        return type(self.loss).__name__

    def save(self) -> dict[Group, Record]:
        options = self.group.options | {"loss_state": self.loss.state_without_run()}
        rule_state = None
        if self._auto:
            options["auto_state"], rule_state = self.loss.saved_statistics()
        return {self.group: Record(options, [], rule_state=rule_state)}

    def check(self, records: dict[Group, Record]) -> None:
        options, rule_state = records[self.group].options, records[self.group].rule_state
        checked_max_options(options, None)
        if "auto_state" in options and not self.loss.fits_auto(options["auto_state"], rule_state):
            raise ValueError(f"the {self.kind(self.group)}'s group has a damaged auto_state")
        if _layout(options["loss_state"]) != _layout(self.loss.state_without_run()):
            raise ValueError(
                f"the {self.kind(self.group)}'s group has a damaged loss_state: "
                f"{_layout(options['loss_state'])}"
            )

    def load(self, records: dict[Group, Record]) -> None:
        options = dict(records[self.group].options)
        self.loss.load_state_dict(options.pop("loss_state"))
        self.loss.ledger.reset()
        statistics = options.pop("auto_state", None)
        self._auto |= statistics is not None
        self.group.follows_lr = not self._auto
        self.loss.configure(None, self._auto)
        self.loss.restore_statistics(statistics, records[self.group].rule_state)
        replace_options(self.group, options)

    def _commit(self, step: Scalar, pull: Scalar) -> bool:
        """Return whether there was a record to commit."""
        ledger = self.loss.ledger
        recorded = ledger.peek() is not None
        ledger.watch.step(recorded)
        self.loss.commit(self.group.options["recenter"], step, pull, again=self._committed)
        return recorded


def _layout(state: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    return {key: tuple(tensor.shape) for key, tensor in state.items()}
