"""Each group's running loss and count, where only reports need them."""

import torch
from torch import Tensor

from .ledger import Tally

# The share of the running sums and counts that outlasts a step.
MEMORY = 0.9
# Booking this many steps at once costs about as much as booking one.
BOOK_EVERY = 32


def fresh(like: Tensor) -> dict[str, Tensor]:
    return {name: torch.zeros_like(like) for name in ("sums", "counts", "total")}


def book(running: dict[str, Tensor], tallies: list[Tally]) -> None:
    """Add these steps, oldest first, and empty the list."""
    if not tallies:
        return
    like, steps = running["sums"], len(tallies)
    rows = torch.stack([row for t in tallies for row in (t.sums, t.counts, t.other_counts)])
    rows = rows.to(like).view(steps, 3, -1)
    ages = torch.arange(steps - 1, -1, -1, dtype=like.dtype, device=like.device)
    recent = (rows[:, :2] * (MEMORY**ages)[:, None, None]).sum(0)
    torch._foreach_mul_([running["sums"], running["counts"]], MEMORY**steps)
    torch._foreach_add_(
        [running[name] for name in ("sums", "counts", "total")], [*recent, rows[:, 2].sum(0)]
    )
    tallies.clear()
