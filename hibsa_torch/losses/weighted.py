"""Driving a rule: alternating HiBSA at one forward and one backward pass, for f linear in y."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._clock import Clock, is_capturing
from .._ranks import Ranks, concatenated, summed, world_size
from .._tensors import Scalar
from ..prox.base import ProxLike, check_prox
from .driver import Driver
from .ledger import Ledger, PendingBatch, Totals, Update
from .rules.rule import StepEnd
from .stored import StoredLoss


class WeightedLoss(StoredLoss):
    """Base of the losses y . F(x) that hold y and serve as the max side of `HiBSA`.

    Iteration r ends with a y-update that needs F at the new x. The next forward pass computes just
    that, so the update stays owed until then. The forward pass looks ahead to the updated y and
    weighs the loss with it; only `end_step` commits it.

    y is a buffer, so clipping, loss scaling, weight decay and sharding never touch it.
    A subclass turns its inputs into `Totals`, and those into its rules' observation.

    Attributes:
        max_prox: the optimizer's, which stands in for `prox` while that drives the loss.
    """

    group_defaults: ClassVar[dict[str, float]] = {}
    _pooled_rows: ClassVar[int]

    center: Tensor
    owed_step: Tensor
    owed_pull: Tensor
    max_prox: ProxLike | None = None

    def __init__(self, size: int, prox: ProxLike | None, distributed: Ranks) -> None:
        super().__init__(size)
        check_prox("prox", prox, [self.weights])
        self.prox = prox
        self.distributed = distributed

    @property
    def ledger(self) -> Ledger:
        """What the backward passes have seen since the last step."""
        return self._ledger

    def takes_auto(self, max_prox: ProxLike | None) -> bool:
        """Whether `rho="auto"` works with this prox."""
        return True

    def drive(self, driver: Driver, auto: bool, max_prox: ProxLike | None, counts: bool) -> None:
        """Follow this driver's steps from now on. With `counts`, the loss counts and saves them."""
        if (earlier := self._ledger.driver()) not in (None, driver):
            earlier.remove()
        self._ledger.serve(driver)
        self.max_prox, self.clock = max_prox, (self.clock or Clock()) if counts else None
        auto, self._file_chose_auto = auto or self._file_chose_auto, False
        if auto != self.auto:
            self.auto = auto
            self._load_statistics({})
        self._forget_step_of_auto()

    def release(self, driver: Driver) -> None:
        """Undo `drive`, unless another driver has taken over."""
        if self._ledger.driver() is driver:
            self._ledger.serve(None)
            self.max_prox = None

    def before_step(self) -> None:
        self._ledger.before_step(self.training)

    def end_block(self, recenter: float) -> None:
        """Commit y after one of several x-blocks, and owe nothing so that all see the same y."""
        self._ledger.committed |= self._commit(recenter, 0.0, 0.0)

    def end_step(self, r: Any, step: Scalar, gamma: Scalar, recenter: float, rho: Any) -> None:
        """Commit the y-update that was owed, and owe that of iteration r.

        A tensor r means that nothing may depend on the host. `rho` is only for advice.
        """
        step, pull = (self._pace(), 1.0) if self.auto else (step, step * gamma)
        if isinstance(r, Tensor) and not isinstance(step, Tensor):
            step = torch.full_like(r, step)
        self._commit(recenter, step, pull)
        self._ledger.committed = False
        if not (torch.compiler.is_compiling() or is_capturing()):
            self._advise(float(rho) if not self.auto and getattr(rho, "is_cpu", True) else None)

    def skip_step(self) -> None:
        self._ledger.reset()
        self._ledger.committed = False
        self._ledger.watch.step(recorded=True)

    def learned(self) -> list[Tensor]:
        """Return y and all state that is the same on every rank."""
        return [*self.buffers(), *self.statistics.values()]

    def residual_terms(self) -> tuple[Tensor, Tensor, ProxLike] | None:
        """Return the y that the recorded passes used, the gradient in it, and its whole prox."""
        record = self._pending()
        if record is None:
            return None
        return self._residual_terms(record.update or self._update(record.totals), record.totals)

    def contribute_nothing(self, device: torch.device) -> None:
        """Take part in the collective of the other ranks' forward pass, with an empty batch."""
        raise NotImplementedError

    def _advise(self, rho: float | None) -> None:
        """After a step, warn of a run that is known to go wrong. `rho` is None with `auto`."""
        raise NotImplementedError

    def _observe(self, totals: Totals) -> Any:
        """Return the observation that the rules take."""
        raise NotImplementedError

    def _residual_terms(self, update: Update, totals: Totals) -> tuple[Tensor, Tensor, ProxLike]:
        raise NotImplementedError

    def _pace(self) -> Scalar:
        """Return the step that `rho="auto"` owes after this step of x."""
        return 1.0

    def _committed(self, record: PendingBatch, batch: Any, on_host: bool, again: bool) -> None:
        """Take note on the host that an update has been written."""

    @staticmethod
    def _for_pooling(*rows: Tensor) -> tuple[Tensor, ...]:
        return rows

    def _prox(self) -> Any:
        return self.prox if self.max_prox is None else self.max_prox

    def _state(self) -> dict[str, Any]:
        return {**self._buffers, **self.statistics}

    def _commit(self, recenter: float, step: Scalar, pull: Scalar) -> bool:
        """Return whether there was a record to commit."""
        ledger, rule = self._ledger, self._rules[self.auto]
        record, stored = self._pending(), self._state()
        on_host, again = not isinstance(step, Tensor), ledger.committed
        ledger.reset()
        ledger.watch.step(record is not None)
        if record is not None:
            batch, state = record.update or self._update(record.totals)
            if again:
                state = {name: state[name] for name in rule.renewed}
            else:
                number = None if rule.steps is None else self._count_step(rule.steps, on_host)
                state = rule.finish(state, batch, StepEnd(recenter, number))
            _write(stored, state, record.totals.place)
            self._committed(record, batch, on_host, again)
        if rule.owes:
            stored["owed_step"].fill_(step)
            stored["owed_pull"].fill_(pull)
        return record is not None

    def _adopt(self, values: Tensor) -> Tensor:
        """Move to the device of `values`, and return them in the precision of the weights."""
        weights: Any = self._buffers["weights"]
        if weights.itemsize < 4:
            self._undo_narrowing()
        device, dtype = self._place
        if values.dtype == dtype and values.device == device:
            return values
        if not values.is_floating_point():
            raise TypeError(f"losses must be real floating-point tensors, got {values.dtype}")
        if values.device != device or torch.promote_types(values.dtype, dtype) != dtype:
            compiling = torch.compiler.is_compiling()
            (torch.compiler.disable(self._move) if compiling else self._move)(values)
        return values.to(self._place[1])

    def _placed(self, like: Tensor) -> None:
        super()._placed(like)
        rows = like.expand(self._pooled_rows, -1)
        if "_ledger" in vars(self):
            self._ledger.follow(rows)
        else:
            self._ledger = Ledger(rows, self._for_pooling, type(self).__name__)

    def _is_learning(self, with_gradients: bool) -> bool:
        if with_gradients and not self.training:
            self._ledger.watch.evaluated = True
        if self.training and not with_gradients:
            self._ledger.watch.detached = True
        learning = with_gradients and self.training
        if learning and not torch.compiler.is_compiling() and _is_transformed():
            raise RuntimeError(
                f"a {type(self).__name__} learns from `backward()`, which torch.func does not "
                "call. Train with `backward()`, or call `.eval()` for a gradient at fixed weights"
            )
        return learning

    def _go_to_the_model(self) -> None:
        """Leave the CPU before any loss has shown the device, as a collective may need it."""
        for param in self._ledger.trained()[-1:] if self.weights.is_cpu else ():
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

    def _pending(self) -> PendingBatch | None:
        """Return what the backward passes since the last step have seen, if there were any."""
        return self._ledger.peek()

    def _update(self, totals: Totals) -> Update:
        """Look ahead to the y that these totals imply."""
        state, place, batch = self._state(), totals.place, self._observe(totals)
        if place is not None:
            state = {n: t.index_select(0, place) if t.ndim == 1 else t for n, t in state.items()}
        return Update(batch, self._rules[self.auto].update(state, batch)[1])

    def _count_step(self, count: Callable[..., Tensor], on_host: bool) -> int | None:
        """Return the number of this step, which the host learns from the state if it must."""
        steps = None
        if on_host:
            steps = 1 + (int(count(self.statistics)) if self._steps is None else self._steps)
        vars(self)["_steps"] = steps  # a module's own way of setting takes a hundredth of a step
        return steps


_is_transformed = torch._C._are_functorch_transforms_active


def _write(stored: dict[str, Tensor], state: dict[str, Tensor], place: Tensor | None) -> None:
    """Write in place, since a captured graph holds the addresses."""
    changed = [name for name, value in state.items() if value is not stored[name]]
    if place is None and len(changed) > 1:
        torch._foreach_copy_([stored[name] for name in changed], [state[name] for name in changed])
        return
    for name in changed:
        if place is not None and stored[name].ndim == 1:
            stored[name].index_copy_(0, place, state[name])
        else:
            stored[name].copy_(state[name])
