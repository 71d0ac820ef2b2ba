"""Driving a rule: alternating HiBSA at one forward and one backward pass, for f linear in y."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from .._ranks import Ranks, concatenated, summed, world_size
from .._tensors import Scalar
from ..prox.base import ProxLike, check_prox
from .advice.watch import Watch
from .ledger import Ledger, Record, Totals, Update
from .rules.rule import StepEnd
from .storage import Storage


class WeightedLoss(Storage):
    """Base of the losses y . F(x) that hold y and serve as the max side of `HiBSA`.

    Iteration r ends with a y-update that needs F at the new x. The next forward pass computes just
    that, so the update stays owed until then. The forward pass looks ahead to the updated y and
    weighs the loss with it; only the optimizer's step commits it.

    y is a buffer, so clipping, loss scaling, weight decay and sharding never touch it.

    A subclass turns its inputs into `Totals`, and those into its rules' observation. An optimizer
    drives the loss through `group_defaults`, `ledger`, `configure`, `residual_terms`, `commit`,
    `advise`, `note_overwritten` and `contribute_nothing`. It saves it through `state_dict` and
    `statistics`.
    """

    group_defaults: ClassVar[dict[str, float]] = {}
    _pooled_rows: ClassVar[int]

    center: Tensor
    owed_step: Tensor
    owed_pull: Tensor

    def __init__(self, size: int, prox: ProxLike, distributed: Ranks) -> None:
        super().__init__(size)
        check_prox("prox", prox, [self.weights])
        self.prox = prox
        self.distributed = distributed

    @property
    def ledger(self) -> Ledger:
        """What the backward passes have seen since the last step."""
        return self._ledger

    def configure(self, prox: ProxLike | None, auto: bool) -> None:
        """Take the optimizer's `max_prox`, if it has one, and its kind of rho."""
        if prox is not None:
            self.prox = prox
        if auto != self.auto:
            self.auto = auto
            self.load_statistics(None)

    def commit(self, recenter: float, step: Scalar, pull: Scalar, again: bool = False) -> None:
        """Commit the y-update that was owed, and owe the next one with these coefficients.

        With `auto` any positive step stands for the rule's own. Tensor coefficients mean that
        nothing may depend on the host. `again` says that this iteration has committed before.
        """
        rule, record, stored = self._rule, self._pending(), self._state()
        self._ledger.reset()
        on_host = not isinstance(step, Tensor)
        if record is not None:
            batch, state = record.update or self._update(record.totals)
            if again:
                state = {name: state[name] for name in rule.renewed}
            else:
                number = self._count_step(on_host) if rule.steps else None
                state = rule.finish(state, batch, StepEnd(recenter, number))
            _write(stored, state, record.totals.place)
            self._committed(batch, on_host, again)
        if rule.owes:
            stored["owed_step"].fill_(step)
            stored["owed_pull"].fill_(pull)

    def residual_terms(self) -> tuple[Tensor, Tensor, ProxLike] | None:
        """Return the y that the recorded passes used, the gradient in it, and its whole prox."""
        record = self._pending()
        if record is None:
            return None
        return self._residual_terms(record.update or self._update(record.totals), record.totals)

    def advise(self, rho: float | None) -> None:
        """After a step, warn of a run that is known to go wrong. `rho` is None with `auto`."""
        raise NotImplementedError

    def contribute_nothing(self, device: torch.device) -> None:
        """Take part in the collective of the other ranks' forward pass, with an empty batch."""
        raise NotImplementedError

    def note_overwritten(self) -> None:
        """Forget what the host knows, since the state is now that of another time or rank."""
        self._steps: int | None = None

    def load_statistics(self, saved: dict[str, Tensor] | None) -> None:
        super().load_statistics(saved)
        self._steps = None if saved else 0

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._ledger.reset()

    def _has_optimizer(self) -> bool:
        return self._ledger.watch.owner() is not None

    def _observe(self, totals: Totals) -> Any:
        """Return the observation that the rules take."""
        raise NotImplementedError

    def _residual_terms(self, update: Update, totals: Totals) -> tuple[Tensor, Tensor, ProxLike]:
        raise NotImplementedError

    def _committed(self, batch: Any, on_host: bool, again: bool) -> None:
        """Take note on the host that an update has been written."""

    @staticmethod
    def _for_pooling(*rows: Tensor) -> tuple[Tensor, ...]:
        return rows

    def _placed(self, like: Tensor) -> None:
        rows = like.expand(self._pooled_rows, -1)
        if "_ledger" in vars(self):
            self._ledger.follow(rows)
        else:
            self._ledger: Ledger = Ledger(rows, self._for_pooling, Watch(type(self).__name__))

    def _is_learning(self, with_gradients: bool) -> bool:
        if with_gradients and not self.training:
            self._ledger.watch.evaluated = True
        if self.training and not with_gradients:
            self._ledger.watch.detached = True
        return with_gradients and self.training

    def _go_to_the_model(self) -> None:
        """Leave the CPU before any loss has shown the device, as a collective may need it."""
        for param in self._ledger.watch.trained()[-1:] if self.weights.is_cpu else ():
            self.to(param.device)

    def _over_ranks(self, totals: Totals) -> tuple[Totals, slice]:
        """Return the totals of all ranks, and the part of them that this rank's rows are for."""
        if world_size(self.distributed) == 1:
            return totals, slice(None)
        self._ledger.exchanged = True
        if totals.place is None:
            return Totals(tuple(summed(list(totals.rows), self.distributed))), slice(None)
        (*rows, place), own = concatenated([*totals.rows, totals.place], self.distributed)
        return Totals(tuple(rows), place), own

    def _pending(self) -> Record | None:
        """Return what the backward passes since the last step have seen, if there were any."""
        return self._ledger.peek()

    def _update(self, totals: Totals) -> Update:
        """Look ahead to the y that these totals imply."""
        state, place, batch = self._state(), totals.place, self._observe(totals)
        if place is not None:
            state = {n: t.index_select(0, place) if t.ndim == 1 else t for n, t in state.items()}
        return Update(batch, self._rule.update(state, batch)[1])

    def _count_step(self, on_host: bool) -> int | None:
        """Return the number of this step, which the host learns from the state if it must."""
        steps, count = self._steps, self._rule.steps
        if on_host and steps is None and count is not None:
            steps = int(count(self.statistics))
        steps = steps + 1 if on_host and steps is not None else None
        vars(self)["_steps"] = steps  # a module's own way of setting takes a hundredth of a step
        return steps


def _write(stored: dict[str, Tensor], state: dict[str, Tensor], place: Tensor | None) -> None:
    """Write in place, since a captured graph holds the addresses."""
    changed = [name for name, value in state.items() if value is not stored[name]]
    if place is None and changed:
        torch._foreach_copy_([stored[name] for name in changed], [state[name] for name in changed])
        return
    for name in changed:
        if place is not None and stored[name].ndim == 1:
            stored[name].index_copy_(0, place, state[name])
        else:
            stored[name].copy_(state[name])
