"""The robust loss's look-ahead in Python floats, for a few groups on the CPU.

There, some forty tiny tensor ops would add a third to a small network's training step. This is
`updates.ascend` on the plain simplex, and the tests hold the two to the same iterates.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..prox.simplex import simplex_of_floats
from .ledger import Entry, Reading

MOST_GROUPS = 32


class HostEntry(NamedTuple):
    """An `Entry` that becomes tensors only if something other than the commit needs it."""

    sums: list[float]
    counts: list[int]
    means: list[float]
    weights: list[float]
    dtype: torch.dtype

    def as_tensors(self) -> Entry:
        table = [*self[:4], [1.0] * len(self.sums)]
        sums, counts, means, weights, seen = torch.tensor(table, dtype=self.dtype, device="cpu")
        return Entry(sums, counts, Reading(means, [weights, means, seen]))


class HostView:
    """Reads and writes a loss's CPU buffers through memory views, which cost no tensor op."""

    def __init__(self) -> None:
        self._addresses: list[int] = []
        self._views: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return HostView, ()  # a copy of the loss has buffers of its own

    def look_ahead(
        self, losses: Tensor, groups: Tensor, buffers: dict[str, Any]
    ) -> tuple[Tensor, HostEntry] | None:
        """Return the weight of each group's samples, valid until the next call, and the entry.

        Returns None for all that the general path must handle: absent groups, bad ids, overflow.
        """
        try:
            views = self._attach(buffers)  # raises where NumPy is not installed
            sums = self._zeros.index_add(0, groups, losses.detach()).tolist()
        except (IndexError, RuntimeError):
            return None
        size = len(sums)
        counts = torch.bincount(groups).tolist()
        if len(counts) < size or 0 in counts:
            return None
        step, pull = views["owed_step"][0], views["owed_pull"][0]
        means, moved = [], []
        for total, count, now, center in zip(
            sums, counts, views["weights"], views["center"], strict=True
        ):
            means.append(total / count)
            moved.append(now + pull * (center - now) + step * total / count)
        if not math.isfinite(sum(moved)):
            return None
        weights = simplex_of_floats(moved, 1.0)
        for group in range(size):
            views["shares"][group] = weights[group] / counts[group]
        return self._shares, HostEntry(sums, counts, means, weights, losses.dtype)

    def commit(self, entry: HostEntry, buffers: dict[str, Any], owed: tuple[float, float]) -> None:
        views = self._attach(buffers)
        for group, weight in enumerate(entry.weights):
            views["weights"][group] = weight
            views["last_losses"][group] = entry.means[group]
            views["seen"][group] = 1.0
        views["owed_step"][0], views["owed_pull"][0] = owed

    def _attach(self, buffers: dict[str, Any]) -> dict[str, Any]:
        addresses = [buffer.data_ptr() for buffer in buffers.values()]
        if addresses != self._addresses:
            self._zeros, self._shares = (torch.zeros_like(buffers["weights"]) for _ in range(2))
            tensors = {**buffers, "shares": self._shares}
            self._views = {name: t.numpy().reshape(-1).data for name, t in tensors.items()}
            self._addresses = addresses
        return self._views
