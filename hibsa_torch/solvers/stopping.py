"""When the adaptive solver is done with an instance."""

import torch
from torch import Tensor

from .driver import Status
from .problem.functions import Point
from .rows import Rows

# Polishing that still makes progress is cut off after this many iterations.
MOST_POLISH = 300
# A gap counts as progress below this share of the best so far. The same margin on the tolerance
# outlasts the rounding of the final check.
PROGRESS = 0.9
# For an optimum of zero, the problem's size is taken as this share of its first one.
LEAST_SIZE = 1e-3
# A polished point expects to gain at most this share of y's tolerance, and moving x by its own size
# would gain at most this many tolerances, both relative to the problem's size.
LAST_GAIN, X_SLACK = 1e-2, 10
# Long runs get one more iteration of patience for every so many.
ITERATIONS_PER_PATIENCE = 8
# An objective this many times its first size below zero has no floor.
RUNAWAY = 1e20


class Stopping(Rows):
    """With `relative`, a gap under the tolerance is polished until it suits the problem's scale.

    Attributes:
        idle: iterations since the value or the gap last improved.
        y_tol: the part of the gap in y that is small enough.
    """

    def __init__(self, tol: float, relative: bool, scale: Tensor, patience: int) -> None:
        self.tol, self.relative, self.iteration = tol, relative, 0
        self.patience = patience
        self.least_size = LEAST_SIZE * scale.clamp(max=1)
        self.best_gap = torch.full_like(scale, torch.inf)
        self.idle = torch.zeros_like(scale)
        self.polished = torch.zeros_like(scale)

    def status(self, point: Point, x_gap: Tensor, y_gap: Tensor, decrease: Tensor) -> Tensor:
        """Take in one iteration. `decrease` is what the next step expects to gain."""
        gap = torch.hypot(x_gap, y_gap)
        self.idle = torch.where(gap < PROGRESS * self.best_gap, 0, self.idle + 1)
        self.best_gap = torch.minimum(gap, self.best_gap)
        target = PROGRESS * self.tol
        done = gap <= target
        self.y_tol = torch.full_like(gap, 0.5 * self.tol)
        if self.relative:
            size = torch.maximum(point.f.abs(), self.least_size)
            self.y_tol = self.y_tol * (2 * size).clamp(max=1)
            settled = (y_gap <= self.y_tol) & (decrease <= LAST_GAIN * self.y_tol)
            settled &= x_gap * point.x.abs().amax(-1).clamp(min=1) <= X_SLACK * self.tol * size
            done &= settled | (self.idle > self.patience // 2)
            self.polished = self.polished + (self.best_gap <= target)
            done |= self.polished > MOST_POLISH
        stalled = self.idle > self.patience + self.iteration // ITERATIONS_PER_PATIENCE
        self.iteration += 1
        return (stalled * Status.STALLED.value).masked_fill(done, Status.CONVERGED)

    def note_progress(self, mask: Tensor) -> None:
        self.idle = self.idle.masked_fill(mask, 0)
