"""Proximal quasi-Newton descent, in which every instance tries one point for each evaluation.

An instance that has to backtrack does so while the others move on, so none waits for another.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem.side import Side
from ..rows import Rows, choose, dot, norm

FAILURES_BEFORE_RESET = 12


@dataclass
class Sample(Rows):
    """The function to minimise at x. `value` has the known penalties; `noise` is its rounding."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    noise: Tensor


@dataclass
class Direction(Rows):
    """A step of full length ends at prox(target, length), which is x + move to first order.

    `reduced` is the prox-gradient residual at x, the gradient that the set and penalty leave.
    A shorter step follows the arc prox(x + share * (target - x), share * length), or where
    `straight` holds the line to the end of the full step.
    """

    target: Tensor
    length: Tensor
    move: Tensor
    reduced: Tensor
    straight: Tensor | None = None

    def decrease(self) -> Tensor:
        """Return twice the decrease that the surrogate expects."""
        return dot(self.reduced, self.move).abs()


def reduce(
    side: Side, x: Tensor, gradient: Tensor, length: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the plain step's target, its end, and the prox-gradient residual."""
    target = torch.addcmul(x, gradient, length[:, None], value=-1)
    end = side.prox(target, length)
    if side.unconstrained:
        return target, end, gradient
    return target, end, torch.addcdiv(gradient, target - end, length[:, None])


class Metric(Rows):
    """The curvature of the surrogate, learned from the steps taken."""

    def direction(self, side: Side, x: Tensor, gradient: Tensor) -> Direction:
        raise NotImplementedError

    def learn(
        self, mask: Tensor, move: Tensor, change: Tensor, reduced_change: Tensor, expected: Tensor
    ) -> None:
        """Take in how a move changed the gradient and the residual, and what was expected."""
        raise NotImplementedError

    def adapt(self, direction: Direction, failed: Tensor, trusted: Tensor) -> None:
        """Take in whose step was rejected, and whose gained about what was expected."""

    def reset(self, mask: Tensor, length: Tensor) -> None:
        raise NotImplementedError


class Search(Rows):
    def __init__(self, metric: Metric, start: Sample) -> None:
        self.metric = metric
        self.radius = torch.full_like(start.value, torch.inf)
        self.failures = torch.zeros_like(start.value, dtype=torch.long)
        self.first_noise = start.noise

    def forget(self, mask: Tensor, length: Tensor) -> None:
        """Start these instances afresh, with a gradient step of this length."""
        self.metric.reset(mask, length)
        self.radius = self.radius.masked_fill(mask, torch.inf)

    def propose(self, side: Side, here: Sample, direction: Direction) -> Tensor:
        """Return the next trial point, which is always in the set."""
        self.share = (self.radius / norm(direction.move)).nan_to_num(1).clamp(1e-30, 1)
        straight = direction.straight
        bent = self.share if straight is None else self.share.masked_fill(straight, 1)
        step = bent * direction.length
        aim = torch.lerp(here.x, direction.target, bent[:, None])
        end = side.prox(aim, step)
        self.subgradient = (aim - end) / step[:, None]
        end = torch.lerp(here.x, end, (self.share / bent)[:, None])
        return choose(end.sum(-1).isfinite(), side.rounded(end), here.x)

    def judge(
        self,
        side: Side,
        here: Sample,
        direction: Direction,
        trial: Sample,
        active: Tensor,
        *,
        unseen_rise: Tensor | float = 0.0,
        change: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return who accepts the trial and who clearly gained, and learn from it.

        `unseen_rise` bounds what the values leave out. `change` is the part of the gradient's
        change that the metric should learn, if not all of it.
        """
        move = trial.x - here.x
        rise = trial.value - here.value + side.opaque_change(self.subgradient, move) + unseen_rise
        reduced = reduce(side, trial.x, trial.gradient, direction.length)[2]
        slope, end_slope = dot(direction.reduced, move), dot(reduced, move)
        # Close to a solution the values drown in rounding, while the slopes still tell.
        blurred = rise <= 100 * torch.minimum(self.first_noise, 1e4 * here.noise)
        accepted = rise <= 1e-4 * slope.clamp(max=0) + here.noise
        accepted |= blurred & (slope + end_slope < 0)
        accepted &= active & (trial.value + end_slope).isfinite()

        change = trial.gradient - here.gradient if change is None else change
        expected = -self.share[:, None] * direction.reduced
        self.metric.learn(accepted, move, change, reduced - direction.reduced, expected)

        trusted = accepted & (rise <= 0.1 * slope + here.noise)
        self.metric.adapt(direction, active & ~accepted, trusted)
        tried = self.share * norm(direction.move)
        shrink = (slope / (2 * (slope - rise))).nan_to_num(0).clamp(0.1, 0.5)
        regrown = torch.where(self.share < 1, 4 * tried, torch.inf)
        radius = torch.where(accepted, regrown, shrink * torch.minimum(tried, 2 * norm(move)))
        self.radius = torch.where(active & (radius > 0), radius, torch.inf)
        self.failures = (self.failures + 1) * (active & ~accepted)
        lost = self.failures % FAILURES_BEFORE_RESET == FAILURES_BEFORE_RESET - 1
        self.metric.reset(lost, direction.length)
        return accepted, accepted & (rise < -here.noise)
