"""The record of what the backward passes have seen since the last optimizer step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .grouping import SOME_SAMPLES
from .watch import Watch

ROWS = 5


class Tally(NamedTuple):
    """Sums and counts of the terms that y follows, and two more such rows that each loss defines.

    With a `place` they are for those entries of y alone, and an entry may occur more than once.
    `spread_from` is the length of the `place` that a tally had before it was spread over all of y.
    `holders` counts, for each entry of a pooled tally, the passes that held it.
    """

    sums: Tensor
    counts: Tensor
    other_sums: Tensor
    other_counts: Tensor
    place: Tensor | None = None
    spread_from: int = 0
    holders: Tensor | None = None

    def held(self) -> Tensor:
        if self.holders is not None:
            return self.holders
        return (self.other_counts > SOME_SAMPLES).to(self.other_counts.dtype)

    def indexed(self) -> int:
        """Return the number of entries that were addressed by index."""
        return self.spread_from if self.place is None else self.place.shape[0]

    def entries(self) -> int:
        return self.spread_from or self.sums.shape[0]

    def rows(self) -> list[Tensor]:
        return [self.sums, self.counts, self.other_sums, self.other_counts]

    def finite_rows(self) -> Tensor:
        # An overflowed batch, whose step GradScaler skipped, must not poison the next step.
        rows = torch.stack([*self.rows(), self.held()])
        return torch.where(rows.isfinite().all(), rows, 0)

    def dense_rows(self, like: Tensor) -> Tensor:
        rows = self.finite_rows()
        return rows if self.place is None else torch.zeros_like(like).index_add(1, self.place, rows)


class Reading(NamedTuple):
    """The y-gradient that a tally implies, and the state to commit for it, "weights" among it."""

    values: Tensor
    state: dict[str, Tensor]


class Entry(NamedTuple):
    """A tally over all ranks. Pooling entries voids the reading."""

    tally: Tally
    reading: Reading | None


class Plan(NamedTuple):
    """The announced micro-batches of one step, and the weight that each group's samples get."""

    shares: Tensor
    tally: Tally
    reading: Reading | None
    scores: Any = None

    def scores_for(self, given: Any) -> Any:
        """Return the scores of a micro-batch that was given these."""
        if given is not None and self.scores is None and self.reading is not None:
            raise ValueError("plan(groups, losses) has set this step's weights; pass scores to it")
        return self.scores if given is None else given


class Ledger:
    """Takes an entry when, and only when, the loss is differentiated.

    So a forward pass for evaluation leaves no trace, and `zero_grad` may come between the forward
    and the backward pass.
    """

    # The mailbox has no `place`, so the host counts the indexed entries sent and delivered to it.
    _sent = _delivered = 0

    def __init__(self, like: Tensor, watch: Watch) -> None:
        self.watch = watch
        self._entry: Entry | None = None
        self.plan: Plan | None = None
        self._expired = False
        self.follow(like)

    def follow(self, like: Tensor) -> None:
        """Move to the device and dtype of the weights."""
        # Compiled graphs cannot run hooks. They deliver entries as this leaf's gradient.
        with torch.inference_mode(False):
            self.mailbox = like.new_zeros(ROWS, len(like)).requires_grad_()
        self.mailbox.register_hook(unserializable_hook(partial(self._before_delivery)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"watch": Watch("loss"), "_expired": False} | state)
        self.follow(self.mailbox[0].detach())  # a copied tensor has no hooks

    def record(self, loss: Tensor, entry: Entry) -> Tensor:
        """Return the loss, such that differentiating it makes the entry."""
        if torch.compiler.is_compiling():
            self._sent = entry.tally.indexed()
            return _Deliver.apply(loss, self.mailbox, entry.tally.dense_rows(self.mailbox))
        assert loss.grad_fn is not None
        loss.grad_fn.register_prehook(partial(self._receive, entry))
        return loss

    def record_linear(self, terms: Tensor, slopes: Tensor, value: Tensor, entry: Entry) -> Tensor:
        """Do `record` for a loss of this value, whose gradient in `terms` is `slopes`."""
        if torch.compiler.is_compiling():
            return self.record(value + (terms - terms.detach()).dot(slopes), entry)
        return _Linear.apply(terms, (slopes, value, self, entry))

    def peek(self) -> Entry | None:
        delivered = self.mailbox.grad
        if delivered is not None:
            tally = _as_tally(delivered, None, self._delivered)
            self.mailbox.grad, self._delivered = None, 0
            self._add(Entry(tally, None))
        return self._entry

    def reset(self, entry: Entry | None = None, plan: Plan | None = None) -> None:
        self._entry, self.plan, self._expired = entry, plan, False
        self.mailbox.grad, self._delivered = None, 0

    def set_aside(self) -> Callable[[], None]:
        """Return a function that brings back the present record."""
        entry, plan, watched = self.peek(), self.plan, dict(vars(self.watch))

        def restore() -> None:
            self.reset(entry, plan)
            vars(self.watch).update(watched)

        return restore

    def expire(self) -> None:
        """Let the record serve the coming step, but not a later one if that is left out."""
        self.peek()
        self._expired = True

    def _before_delivery(self, _gradient: Tensor) -> None:
        self.watch.backward_pass()
        self._delivered += self._sent

    def _receive(self, entry: Entry, _gradients: Any = None) -> None:
        self.watch.backward_pass()
        self._add(entry)

    def _add(self, entry: Entry) -> None:
        if self._entry is not None and not self._expired:
            entry = Entry(self._pooled(self._entry.tally, entry.tally), None)
        self._entry, self._expired = entry, False

    def _pooled(self, first: Tally, second: Tally) -> Tally:
        if first.place is None or second.place is None:
            rows = first.dense_rows(self.mailbox) + second.dense_rows(self.mailbox)
            both_indexed = first.indexed() and second.indexed()
            return _as_tally(rows, None, first.indexed() + second.indexed() if both_indexed else 0)
        rows = torch.cat([first.finite_rows(), second.finite_rows()], 1)
        return _as_tally(rows, torch.cat([first.place, second.place]))


def _as_tally(rows: Tensor, place: Tensor | None, spread_from: int = 0) -> Tally:
    return Tally(rows[0], rows[1], rows[2], rows[3], place, spread_from, rows[4])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, terms: Tensor, known: tuple[Tensor, Tensor, Ledger, Entry]) -> Tensor:
        ctx.slopes, value, ctx.ledger, ctx.entry = known
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        ctx.ledger._receive(ctx.entry)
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
