"""The record of what the backward passes have seen since the last optimizer step."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .._clock import is_recording
from ..stacks.workarounds import can_reach
from .advice.watch import Watch

# In the metadata of a backward node that makes a record: whether it does so now.
_RECORDS = "hibsa_records"


@contextmanager
def muted(nodes: Iterable[Any]) -> Iterator[None]:
    """Within this, a backward pass through these nodes leaves no record in any ledger."""
    switches = [node.metadata for node in nodes if node.metadata.get(_RECORDS)]
    for switch in switches:
        switch[_RECORDS] = False
    try:
        yield
    finally:
        for switch in switches:
            switch[_RECORDS] = True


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


class Record(NamedTuple):
    """Totals over all ranks, and the update for them. Pooling passes voids the update."""

    totals: Totals
    update: Update | None


class Announcement(NamedTuple):
    """The planned micro-batches of one step, and the weight that each group's samples get."""

    shares: Tensor
    record: Record
    scores: Any = None

    def scores_for(self, given: Any) -> Any:
        """Return the scores of a micro-batch that was given these."""
        if given is not None and self.scores is None and self.record.update is not None:
            raise ValueError("plan(groups, losses) has set this step's weights; pass scores to it")
        return self.scores if given is None else given


class Ledger:
    """Takes a record when, and only when, the loss is differentiated.

    So a forward pass for evaluation leaves no trace, and `zero_grad` may come between the forward
    and the backward pass. A pass that stops short of x, as for an attack on the inputs, counts
    only in a step that has no other.

    Args:
        like: a tensor with the pooled rows' shape, device and dtype.
        for_pooling: completes the rows of one pass, with any that only pooled passes need.
    """

    exchanged = False  # whether the ranks have pooled a record, since `Join` last looked
    _record: Record | None
    _stopped_short = False
    # A replayed graph runs no hook. It adds its records to the mailbox's own values instead.
    _replayed_entries: int | None = None
    _replays_read = False

    def __init__(self, like: Tensor, for_pooling: Callable[..., Any], watch: Watch) -> None:
        self.watch, self._for_pooling = watch, for_pooling
        # The mailbox has no `place`, so the host counts the indexed entries sent and delivered.
        self._sent = self._delivered = 0
        self.follow(like)
        self.reset()

    def follow(self, like: Tensor) -> None:
        """Move to the device and dtype of the weights."""
        # Compiled graphs cannot run hooks. They deliver records as this leaf's gradient.
        with torch.inference_mode(False):
            self.mailbox = torch.zeros_like(like).requires_grad_()
        self.mailbox.register_hook(unserializable_hook(partial(self._before_delivery)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.follow(self.mailbox.detach())  # a copied tensor has no hooks

    def record(self, loss: Tensor, record: Record) -> Tensor:
        """Return the loss, such that differentiating it makes the record."""
        if torch.compiler.is_compiling():
            self._sent = record.totals.indexed()
            return _Deliver.apply(loss, self.mailbox, self._dense_rows(record.totals))
        node: Any = loss.grad_fn
        node.metadata[_RECORDS] = True
        node.register_prehook(partial(self._receive, record, node.metadata))
        return loss

    def record_linear(self, terms: Tensor, slopes: Tensor, value: Tensor, record: Record) -> Tensor:
        """Do `record` for a loss of this value, whose gradient in `terms` is `slopes`."""
        if torch.compiler.is_compiling():
            return self.record(value + (terms - terms.detach()).dot(slopes), record)
        return self.record(_Linear.apply(terms, (slopes, value)), record)

    def peek(self) -> Record | None:
        delivered = self.mailbox.grad
        if delivered is not None:
            totals = Totals(delivered.unbind(), None, self._delivered)
            self.mailbox.grad, self._delivered = None, 0
            self._add(Record(totals, None))
        if self._replayed_entries is not None and not self._replays_read:
            self._replays_read, rows = True, self.mailbox.detach().clone()
            self._add(Record(Totals(rows.unbind(), None, self._replayed_entries), None))
        return self._record

    def is_empty(self) -> bool:
        """Whether the next backward pass would be the first of a step."""
        self.watch.before_pass()
        return self.peek() is None or self._expired or self._stopped_short

    def discard(self, cleared: bool | Tensor) -> None:
        """Drop the record if x's gradients were cleared, which may be known on the device alone."""
        record = self.peek() if cleared is not False else None
        if record is not None and isinstance(cleared, Tensor):
            rows = self._finite_rows(record.totals)
            rows = rows.masked_fill(cleared.to(rows.device), 0)
            self._record = Record(record.totals._replace(rows=rows.unbind()), None)
        elif record is not None:
            self._record = None

    def reset(self, record: Record | None = None, plan: Announcement | None = None) -> None:
        self._record, self.plan, self._expired = record, plan, False
        self.mailbox.grad, self._delivered = None, 0
        if self._replayed_entries is not None:
            self._replays_read = False
            self.mailbox.detach().zero_()

    def set_aside(self) -> Callable[[], None]:
        """Return a function that brings back the present record."""
        record, plan, watched = self.peek(), self.plan, dict(vars(self.watch))
        stopped_short = self._stopped_short

        def restore() -> None:
            self.reset(record, plan)
            self._stopped_short = stopped_short
            vars(self.watch).update(watched)

        return restore

    def expire(self) -> None:
        """Let the record serve the coming step, but not a later one if that is left out."""
        if self._expired and self._replayed_entries is not None:
            self._replays_read = False
        self.peek()
        self._expired = True
        if self._replayed_entries is not None:
            self.mailbox.detach().zero_()

    def _before_delivery(self, _gradient: Tensor) -> None:
        self.watch.backward_pass()
        self._delivered += self._sent

    def _receive(self, record: Record, switch: dict[str, bool], _gradients: Any) -> None:
        if switch[_RECORDS] and is_recording():
            self._replayed_entries, self._replays_read = record.totals.indexed(), False
            self.mailbox.detach().add_(self._dense_rows(record.totals))
        elif switch[_RECORDS]:
            self.watch.backward_pass()
            self._add(record, stopped_short=not can_reach(self.watch.trained))

    def _add(self, record: Record, stopped_short: bool = False) -> None:
        if self._record is not None and not self._expired:
            if stopped_short == self._stopped_short:
                record = Record(self._pooled(self._record.totals, record.totals), None)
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
        return rows if place is None else torch.zeros_like(self.mailbox).index_add(1, place, rows)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, terms: Tensor, known: tuple[Tensor, Tensor]) -> Tensor:
        ctx.slopes, value = known
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.slopes, None


class _Deliver(torch.autograd.Function):
    """Pass the loss through, and give `rows` to the mailbox whatever the loss is scaled by."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, mailbox: Tensor, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return gradient, ctx.saved_tensors[0].clone(), None
