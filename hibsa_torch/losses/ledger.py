"""The record of what the backward passes have seen since the last optimizer step."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.utils.hooks import unserializable_hook

from .._clock import is_recording
from .advice.watch import StandstillWatch
from .driver import Driver
from .zero_grad import ZeroGradDetector, after_backward


class Totals(NamedTuple):
    """Vectors that add up over ranks and passes. Each loss defines its own rows.

    Attributes:
        place: the entries of y that the rows are for, if not for all. One may occur several times.
        spread_from: the length of the `place` that they had before they were spread over all of y.
    """

    rows: tuple[Tensor, ...]
    place: Tensor | None = None
    spread_from: int = 0

    def indexed(self) -> int:
        """Return the number of entries that were addressed by index."""
        return self.spread_from if self.place is None else self.place.shape[0]


class Update(NamedTuple):
    """What a rule saw, and the state that it returned."""

    observation: Any
    state: dict[str, Tensor]


class PendingBatch(NamedTuple):
    """Totals over all ranks, and the update for them. Pooling passes voids the update.

    Attributes:
        readings: what the latest pass of each kind has read of the gradients, if any did.
    """

    totals: Totals
    update: Update | None
    readings: dict[int, Any] | None = None


class AccumulationPlan(NamedTuple):
    """The planned micro-batches of one step, and the weight that each group's samples get."""

    shares: Tensor
    record: PendingBatch
    scores: Any = None

    def scores_for(self, given: Any) -> Any:
        """Return the scores of a micro-batch that was given these."""
        if given is not None and self.scores is None and self.record.update is not None:
            raise ValueError("plan(groups, losses) has set this step's weights; pass scores to it")
        return self.scores if given is None else given


class Ledger:
    """Takes a record when a backward pass through the loss succeeds, and alone voids it.

    So a forward pass for evaluation leaves no trace, and `zero_grad` may come between the forward
    and the backward pass. A record goes when the gradients of its pass go. A pass that stops short
    of x, as for an attack on the inputs, counts only in a step that has no other.

    Args:
        like: a tensor with the pooled rows' shape, device and dtype.
        for_pooling: completes the rows of one pass, with any that only pooled passes need.
        name: the loss's, for messages.

    Attributes:
        driver: returns the `Driver`, or None.
        exchanged: whether the ranks have pooled a record since `Join` last looked.
        committed: whether an earlier x-block of this iteration has committed an update.
    """

    def __init__(self, like: Tensor, for_pooling: Callable[..., Any], name: str) -> None:
        self._for_pooling, self.watch = for_pooling, StandstillWatch(name)
        self.driver: Callable[[], Any] = lambda: None
        self.detector = ZeroGradDetector(self._stepped, self._discard)
        self.exchanged = self.committed = self._stopped_short = False
        # `mailbox` has no `place`, so the host counts the entries that had an index.
        self._compiled_entries = 0
        # A replayed graph runs no hook. It adds its records to the values of `mailbox`.
        self._replayed_entries: int | None = None
        self._replays_read = False
        self.follow(like)
        self.reset()

    def follow(self, like: Tensor) -> None:
        """Move to the device and dtype of the weights."""
        # Compiled graphs cannot run hooks. They deliver records as this leaf's gradient.
        with torch.inference_mode(False):
            self.mailbox = torch.zeros_like(like).requires_grad_()
        self.mailbox.register_hook(unserializable_hook(partial(self._receive_compiled)))

    def serve(self, driver: Driver | None) -> None:
        self.driver = (lambda: None) if driver is None else weakref.ref(driver)
        self.detector.stop()
        self.watch.step(recorded=True)

    def trained(self) -> list[Tensor]:
        driver = self.driver()
        return [] if driver is None else driver.trained()

    def record(self, loss: Tensor, record: PendingBatch) -> Tensor:
        """Return the loss, such that differentiating it makes the record."""
        if torch.compiler.is_compiling():
            self._compiled_entries = record.totals.indexed()
            return _Deliver.apply(loss, self.mailbox, self._dense_rows(record.totals))
        node: Any = loss.grad_fn
        leaves = None if self.driver() else self.watch.forward_without_optimizer(loss)
        node.register_prehook(partial(self._receive_eager, record, leaves))
        return loss

    def record_linear(
        self, terms: Tensor, slopes: Tensor, value: Tensor, record: PendingBatch
    ) -> Tensor:
        """Do `record` for a loss of this value, whose gradient in `terms` is `slopes`."""
        if torch.compiler.is_compiling():
            return self.record(value + (terms - terms.detach()).dot(slopes), record)
        return self.record(_Linear.apply(terms, (slopes, value)), record)

    def peek(self) -> PendingBatch | None:
        if self._replayed_entries is not None and not self._replays_read:
            self._replays_read, rows = True, self.mailbox.detach().clone()
            self._add(PendingBatch(Totals(rows.unbind(), None, self._replayed_entries), None))
        return self._record

    def before_step(self, training: bool) -> None:
        """Void a record whose gradients are gone, and refuse a step that cannot be right."""
        self.detector.check_before_step()
        self.watch.before_step(self.peek() is not None, training, self.detector.witness)

    def reset(
        self, record: PendingBatch | None = None, plan: AccumulationPlan | None = None
    ) -> None:
        self._record, self.plan = record, plan
        self._expired = self._replays_read = False
        self.mailbox.grad, self.detector.noted = None, None
        if self._replayed_entries is not None:
            self.mailbox.detach().zero_()

    def set_aside(self) -> Callable[[], None]:
        """Return a function that brings back the present record."""
        record, plan, stopped_short = self.peek(), self.plan, self._stopped_short
        watched = dict(vars(self.watch))

        def restore() -> None:
            self.reset(record, plan)
            self._stopped_short = stopped_short
            vars(self.watch).update(watched)
            self.detector.note()

        return restore

    def expire(self) -> None:
        """Let the record serve the coming step, but not a later one if that is left out."""
        self._replays_read &= not self._expired
        self.peek()
        self._expired = True
        if self._replayed_entries is not None:
            self.mailbox.detach().zero_()

    def _stepped(self) -> list[Tensor]:
        driver = self.driver()
        return [] if driver is None else driver.stepped()

    def _discard(self, cleared: bool | Tensor) -> None:
        """Drop the record, or if only the device knows whether to, zero it there."""
        record, self._record = self._record, None
        if record is not None and isinstance(cleared, Tensor):
            rows = self._finite_rows(record.totals)
            rows = rows.masked_fill(cleared.to(rows.device), 0)
            self._record = PendingBatch(record.totals._replace(rows=rows.unbind()), None)

    def _receive_compiled(self, rows: Tensor) -> None:
        totals = Totals(rows.clone().unbind(), None, self._compiled_entries)
        if torch.compiler.is_compiling():  # compiled autograd, which tells of no end of the pass
            self._add(PendingBatch(totals, None))
        else:
            self._receive(PendingBatch(totals, None), stopped_short=False)

    def _receive_eager(self, record: PendingBatch, leaves: Any, _: Any) -> None:
        self._receive(record, not _can_reach(self.trained), leaves)

    def _receive(self, record: PendingBatch, stopped_short: bool, leaves: Any = None) -> None:
        if is_recording():
            self._replayed_entries, self._replays_read = record.totals.indexed(), False
            self.mailbox.detach().add_(self._dense_rows(record.totals))
            return
        if self.detector.noted:
            self.detector.check()
        if (driver := self.driver()) is not None:
            self.watch.backward_pass(driver)
        elif not stopped_short:
            self.watch.pass_without_optimizer(leaves)
        after_backward(partial(self._end_pass, record, stopped_short))

    def _end_pass(self, record: PendingBatch, stopped_short: bool) -> None:
        self._add(record, stopped_short)
        self.detector.note()

    def _add(self, record: PendingBatch, stopped_short: bool = False) -> None:
        if self._record is not None and not self._expired:
            if stopped_short == self._stopped_short:
                totals = self._pooled(self._record.totals, record.totals)
                readings = {**(self._record.readings or {}), **(record.readings or {})}
                record = PendingBatch(totals, None, readings)
            elif stopped_short:
                return
        self._record, self._expired, self._stopped_short = record, False, stopped_short

    def _pooled(self, first: Totals, second: Totals) -> Totals:
        if first.place is None or second.place is None:
            rows = self._dense_rows(first) + self._dense_rows(second)
            both_indexed = first.indexed() and second.indexed()
            spread_from = first.indexed() + second.indexed() if both_indexed else 0
            return Totals(rows.unbind(), None, spread_from)
        rows = torch.cat([self._finite_rows(first), self._finite_rows(second)], 1)
        return Totals(rows.unbind(), torch.cat([first.place, second.place]))

    def _finite_rows(self, totals: Totals) -> Tensor:
        # An overflowed batch, whose step GradScaler skipped, must not poison the next step.
        rows = torch.stack(self._for_pooling(*totals.rows))
        return torch.where(rows.isfinite().all(), rows, 0)

    def _dense_rows(self, totals: Totals) -> Tensor:
        rows, place = self._finite_rows(totals), totals.place
        if place is None:
            return rows
        return torch.zeros_like(self.mailbox).index_add(1, place, rows)


def _can_reach(params: Callable[[], list[Tensor]]) -> bool:
    """Whether the backward pass under way gives these a gradient, or keeps its graph for later.

    A pipeline schedule first differentiates the loss on uninitialised memory, for the shapes alone.
    The zero-bubble ones also split each real pass in two. Autograd has no public way to ask.
    """
    is_whole_pass = torch.autograd._is_checkpoint_valid()
    if is_whole_pass or torch._C._autograd._get_current_graph_task_keep_graph():
        return True
    try:
        nodes = (get_gradient_edge(param).node for param in params() if param.requires_grad)
        return any(map(torch._C._will_engine_execute_node, nodes))
    except RuntimeError:  # which it raises for the inputs of `autograd.grad`
        return True


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, terms: Tensor, known: tuple[Tensor, Tensor]) -> Tensor:
        ctx.slopes, value = known
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.slopes, None


class _Deliver(torch.autograd.Function):
    """Pass the loss through, and give `rows` to the leaf whatever the loss is scaled by."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, leaf: Tensor, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return gradient, ctx.saved_tensors[0].clone(), None
