"""What a solver returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._plotting import pyplot


@dataclass(frozen=True, repr=False)
class Result:
    """The best point found. With `batched=True`, each field has one entry for each instance.

    Attributes:
        x, y: the point, in the form and dtype of the start. For `minimax`, y weighs the losses.
        value: the objective with the built-in penalties; for `minimax`, with the largest loss.
        gap: the stationarity gap (16) of the problem as posed, at x and y, with unit steps.
        converged: whether gap <= tol.
        iterations: the iterations spent.
        reason: "converged", "max_iter", "stalled", "diverged", "non-finite", "infeasible",
            "wrong-gradient" or "callback".
        tol: the tolerance that was applied.
        history: with `history=True`, the "gap" and "value" of the start and of each iteration.
        multipliers: with constraints, those of the "inequalities" and of the "equalities".
        violation: with constraints, the largest.
        unmet: with constraints, the names of those that are violated by more than tol.
    """

    x: Any
    y: Any
    value: Tensor
    gap: Tensor
    converged: Any
    iterations: Any
    reason: Any
    tol: float
    history: dict[str, Tensor] | None = None
    multipliers: dict[str, Tensor] | None = None
    violation: Tensor | None = None
    unmet: Any = None

    def plot(self, ax: Any = None) -> Any:
        """Draw the gap against the iteration, and return the matplotlib axes."""
        if self.history is None:
            raise ValueError("there is no history to plot: solve with history=True")
        ax = pyplot().subplots()[1] if ax is None else ax
        gaps = self.history["gap"].cpu()
        if gaps.ndim == 1:
            ax.semilogy(gaps, label="gap")
        else:
            low, median, high = (gaps.nanquantile(share, 1) for share in (0.0, 0.5, 1.0))
            ax.semilogy(median, label="median gap")
            ax.fill_between(range(len(gaps)), low, high, alpha=0.2, label="all instances")
        ax.axhline(self.tol, color="grey", linestyle=":", label="tolerance")
        ax.set(xlabel="iteration", ylabel="stationarity gap")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        if isinstance(self.reason, str):
            unmet = f", unmet={self.unmet[:5]}" if self.unmet else ""
            return (
                f"Result({self.reason}, iterations={self.iterations}, "
                f"value={self.value.item():.8g}, gap={self.gap.item():.1e}, "
                f"tol={self.tol:.0e}{unmet})"
            )
        counts = ", ".join(f"{self.reason.count(r)} {r}" for r in sorted(set(self.reason)))
        return (
            f"Result({len(self.reason)} instances: {counts}; "
            f"iterations<={int(self.iterations.max())}, "
            f"median value={torch.nanmedian(self.value).item():.6g}, "
            f"worst gap={self.gap.max().item():.1e}, tol={self.tol:.0e})"
        )
