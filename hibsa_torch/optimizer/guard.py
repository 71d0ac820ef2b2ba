"""Stopping non-finite gradients before they reach x or y."""

import math

import torch
from torch import Tensor

from .._ranks import Ranks, is_sharded, local_part, summed, world_size
from .groups import Group

POLICIES = ("propagate", "raise", "skip")


class NonFiniteGradient(FloatingPointError):
    """Tells the guard's own error from one raised inside a closure."""


def check_finite(found: list[tuple[Group, int, Tensor]], ranks: Ranks, r: int) -> None:
    """Raise if a gradient holds NaN or inf. This waits for the device."""
    if not found:
        return
    largest = torch._foreach_norm([_entries(gradient) for _, _, gradient in found], math.inf)
    bad = (~torch.stack([value.to(largest[0].device) for value in largest]).isfinite()).float()
    if world_size(ranks) > 1 and any(is_sharded(gradient) for _, _, gradient in found):
        (bad,) = summed([bad], ranks)
    if bad.any():
        group, index, _ = found[int(bad.argmax())]
        raise NonFiniteGradient(
            f"non-finite gradient for {group.describe(index)} at iteration {r}; "
            "the step was not taken"
        )


def _entries(gradient: Tensor) -> Tensor:
    entries = gradient.coalesce().values() if gradient.is_sparse else local_part(gradient)
    return entries if entries.numel() else entries.new_zeros(1)
