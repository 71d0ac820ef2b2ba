"""The record of what the backward passes have seen since the last optimizer step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .watch import Watch


class Reading(NamedTuple):
    """The y-gradient that a batch implies, and the buffers to commit for it, weights first."""

    values: Tensor
    state: list[Tensor]


class Entry(NamedTuple):
    """Sums and counts of the terms, over all ranks. Pooling entries voids the reading."""

    sums: Tensor
    counts: Tensor
    reading: Reading | None

    def as_tensors(self) -> "Entry":
        return self


class LazyEntry(Protocol):
    def as_tensors(self) -> Entry: ...


class Plan(NamedTuple):
    """The announced micro-batches of one step, and the weight that each group's samples get."""

    sample_weights: Tensor
    reading: Reading | None


class Ledger:
    """Takes an entry when, and only when, the loss is differentiated.

    So a forward pass for evaluation leaves no trace, and `zero_grad` may come between the forward
    and the backward pass.
    """

    def __init__(self, like: Tensor, watch: Watch) -> None:
        self.watch = watch
        self._entry: LazyEntry | None = None
        self.plan: Plan | None = None
        self._expired = False
        self.follow(like)

    def follow(self, like: Tensor) -> None:
        """Move to the device and dtype of the weights."""
        # Compiled graphs cannot run hooks. They deliver entries as this leaf's gradient.
        with torch.inference_mode(False):
            self.mailbox = like.new_zeros(2, len(like)).requires_grad_()
        watch = self.watch
        self.mailbox.register_hook(unserializable_hook(lambda _: watch.backward_pass()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"watch": Watch("loss"), "_expired": False} | state)
        self.follow(self.mailbox[0].detach())  # a copied tensor has no hooks

    def record(self, loss: Tensor, entry: LazyEntry) -> Tensor:
        if torch.compiler.is_compiling():
            return _Deliver.apply(loss, self.mailbox, _finite_rows(entry))
        assert loss.grad_fn is not None
        loss.grad_fn.register_prehook(partial(self._receive, entry))
        return loss

    def peek(self) -> Entry | None:
        entry = self.unread()
        return None if entry is None else entry.as_tensors()

    def unread(self) -> LazyEntry | None:
        """Return the entry in the form in which it was made."""
        delivered = self.mailbox.grad
        if delivered is not None:
            self.mailbox.grad = None
            self._add(Entry(delivered[0], delivered[1], None))
        return self._entry

    def reset(self, entry: LazyEntry | None = None, plan: Plan | None = None) -> None:
        self._entry, self.plan, self._expired = entry, plan, False
        self.mailbox.grad = None

    def set_aside(self) -> Callable[[], None]:
        """Return a function that brings back the present record."""
        entry, plan, watched = self.unread(), self.plan, dict(vars(self.watch))

        def restore() -> None:
            self.reset(entry, plan)
            vars(self.watch).update(watched)

        return restore

    def expire(self) -> None:
        """Let the record serve the coming step, but not a later one if that is left out."""
        self.unread()
        self._expired = True

    def _receive(self, entry: LazyEntry, _gradients: Any) -> None:
        self.watch.backward_pass()
        self._add(entry)

    def _add(self, entry: LazyEntry) -> None:
        if self._entry is not None and not self._expired:
            sums, counts = _finite_rows(self._entry) + _finite_rows(entry)
            entry = Entry(sums, counts, None)
        self._entry, self._expired = entry, False


def _finite_rows(entry: LazyEntry) -> Tensor:
    # An overflowed batch, whose step GradScaler skipped, must not poison the next step.
    rows = torch.stack(list(entry.as_tensors()[:2]))
    return torch.where(rows.isfinite().all(), rows, 0)


class _Deliver(torch.autograd.Function):
    """Pass the loss through, and give `rows` to the mailbox whatever the loss is scaled by."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, mailbox: Tensor, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        return gradient, ctx.saved_tensors[0].clone(), None
