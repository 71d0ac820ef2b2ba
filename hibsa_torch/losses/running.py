"""What a `RobustLoss` keeps of its past batches, and what its y-update makes of that."""

import torch
from torch import Tensor

from .._tensors import Scalar
from .ledger import Reading, Tally

# The share of the running sums and counts that outlasts a step.
MEMORY = 0.9
# Booking this many steps at once costs about as much as booking one.
BOOK_EVERY = 32


class Running:
    """Each group's running loss and count. Under a fixed rho only reports read them.

    Attributes:
        state: the statistics, which lack the latest steps unless they come from `booked`.
    """

    def __init__(self, state: dict[str, Tensor]) -> None:
        self.state = state
        self._unbooked: list[Tally] = []

    @staticmethod
    def fresh(like: Tensor) -> dict[str, Tensor]:
        return {name: torch.zeros_like(like) for name in ("sums", "counts", "total")}

    def followed(self, tally: Tally) -> tuple[Tensor, dict[str, Tensor]]:
        """Return what the weights of the groups in this tally follow, and the state to commit."""
        return tally.sums.div(tally.counts), {}

    def boosted(self, weights: Tensor) -> Tensor:
        """Return each group's share of the gradient of a batch that holds it."""
        return weights

    def coefficients(self, step: Scalar, pull: Scalar) -> tuple[Scalar, Scalar]:
        """Return the step and pull of the next y-update, given the optimizer's."""
        return step, pull

    def commit(
        self,
        buffers: dict[str, Tensor],
        tally: Tally,
        reading: Reading,
        recenter: float,
        on_host: bool,
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Take in a step and move the centre. Return what is left to copy, and where it goes."""
        self._unbooked.append(tally)
        if not on_host or len(self._unbooked) == BOOK_EVERY:
            self.booked()
        if recenter:
            share = recenter * buffers["owed_step"].sign()
            buffers["center"].lerp_(reading.state["weights"], share)
        return [], []

    def note_overwritten(self) -> None:
        """Forget what the host knows, since `state` is now that of another time or rank."""
        self._unbooked.clear()

    def booked(self) -> dict[str, Tensor]:
        if self._unbooked:
            self._book(self._unbooked)
            self._unbooked.clear()
        return self.state

    def _book(self, tallies: list[Tally]) -> None:
        state, like, steps = self.state, self.state["sums"], len(tallies)
        rows = torch.stack([row for t in tallies for row in (t.sums, t.counts, t.other_counts)])
        rows = rows.to(like).view(steps, 3, -1)
        ages = torch.arange(steps - 1, -1, -1, dtype=like.dtype, device=like.device)
        recent = (rows[:, :2] * (MEMORY**ages)[:, None, None]).sum(0)
        torch._foreach_mul_([state["sums"], state["counts"]], MEMORY**steps)
        torch._foreach_add_(
            [state[name] for name in ("sums", "counts", "total")], [*recent, rows[:, 2].sum(0)]
        )
