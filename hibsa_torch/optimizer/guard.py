"""Stopping non-finite gradients before they reach x or y."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._ranks import Ranks, copy_into, is_sharded, local_part, summed, world_size
from .groups import Group, describe

POLICIES = ("propagate", "raise", "skip")


class NonFiniteGradient(FloatingPointError):
    """Tells the guard's own error from one raised inside a closure."""


def check_finite(groups: list[Group], ranks: Ranks, r: int) -> None:
    """Raise if a gradient holds NaN or inf. This waits for the device."""
    found: list[tuple[Group, int, Tensor]] = []
    for group in groups:
        found += [(group, i, p.grad) for i, p in enumerate(group["params"]) if p.grad is not None]
        entry = group["loss"]._ledger.peek() if "loss" in group else None
        found += [] if entry is None else [(group, 0, entry.sums)]
    if not found:
        return
    largest = torch._foreach_norm([_entries(gradient) for _, _, gradient in found], math.inf)
    bad = (~torch.stack([value.to(largest[0].device) for value in largest]).isfinite()).float()
    if world_size(ranks) > 1 and any(is_sharded(gradient) for _, _, gradient in found):
        (bad,) = summed([bad], ranks)
    if bad.any():
        group, index, _ = found[int(bad.argmax())]
        raise NonFiniteGradient(
            f"non-finite gradient for {describe(group, index)} at iteration {r}; "
            "the step was not taken"
        )


def _entries(gradient: Tensor) -> Tensor:
    entries = gradient.coalesce().values() if gradient.is_sparse else local_part(gradient)
    return entries if entries.numel() else entries.new_zeros(1)


class Snapshot:
    """A copy of everything that a closure step changes before it has seen its last gradient."""

    def __init__(self, groups: list[Group], states: Sequence[dict[Tensor, Any]]) -> None:
        self._tensors = [param for group in groups for param in group["params"]]
        for group in groups:
            self._tensors += group["loss"].buffers() if "loss" in group else []
        self._values = [tensor.detach().clone() for tensor in self._tensors]
        self._states = states
        memo: dict[int, Any] = {}  # the wrapped optimizer shares its entries with ours
        self._entries = [{p: copy.deepcopy(v, memo) for p, v in state.items()} for state in states]

    def restore(self) -> None:
        copy_into(self._tensors, self._values)
        for state, entries in zip(self._states, self._entries, strict=True):
            state.clear()
            state.update(entries)
