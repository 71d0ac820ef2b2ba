"""When the adaptive solver is done with an instance."""

import torch
from torch import Tensor

from .driver import Status
from .problem import Point
from .rows import Rows

PATIENCE = 40
POLISH_PATIENCE, MOST_POLISH = 20, 300


class Stopping(Rows):
    """With `relative`, a gap under the tolerance is polished until it suits the problem's scale.

    Attributes:
        idle: iterations since the value or the gap last improved.
        y_tol: the part of the gap in y that is small enough.
    """

    def __init__(self, tol: float, relative: bool, scale: Tensor) -> None:
        self.tol, self.relative, self.iteration = tol, relative, 0
        self.least_size = 1e-3 * scale.clamp(max=1)  # for an optimum of zero
        self.best_gap = torch.full_like(scale, torch.inf)
        self.idle = torch.zeros_like(scale)
        self.polished = torch.zeros_like(scale)

    def status(self, point: Point, x_gap: Tensor, y_gap: Tensor, decrease: Tensor) -> Tensor:
        """Take in one iteration. `decrease` is what the next step expects to gain."""
        gap = torch.hypot(x_gap, y_gap)
        self.idle = torch.where(gap < 0.9 * self.best_gap, 0, self.idle + 1)
        self.best_gap = torch.minimum(gap, self.best_gap)
        target = 0.9 * self.tol  # the margin outlasts the rounding of the final check
        done = gap <= target
        self.y_tol = torch.full_like(gap, 0.5 * self.tol)
        if self.relative:
            size = torch.maximum(point.f.abs(), self.least_size)
            self.y_tol = self.y_tol * (2 * size).clamp(max=1)
            settled = (y_gap <= self.y_tol) & (decrease <= 1e-2 * self.y_tol)
            settled &= x_gap * point.x.abs().amax(-1).clamp(min=1) <= 10 * self.tol * size
            done &= settled | (self.idle > POLISH_PATIENCE)
            self.polished = self.polished + (self.best_gap <= target)
            done |= self.polished > MOST_POLISH
        stalled = self.idle > PATIENCE + self.iteration // 8
        self.iteration += 1
        return (stalled * Status.STALLED.value).masked_fill(done, Status.CONVERGED)

    def note_progress(self, mask: Tensor) -> None:
        self.idle = self.idle.masked_fill(mask, 0)
