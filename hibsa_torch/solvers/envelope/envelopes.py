"""phi(x) = max over y of f(x, y) - g(y) - gamma |y - center|^2 / 2, which is smooth in x.

Its maximiser is the y-update (13) with rho taken to infinity. Each class finds it in its own way.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...updates import ascend
from ..problem.functions import Point, Problem
from ..rows import Rows, dot, norm, times
from .metrics import LimitedMemory
from .newton import QuadraticPlusMax, newton_direction
from .search import Direction, Sample, Search, reduce


class Envelope(Rows):
    """The y of every instance's point maximises for the `center` and `gamma` held here."""

    recenter_share = 0.1
    """The centre moves once the expected decrease is under this share of gamma |y - center|^2."""

    slow_stage = (0.5, 0.5)
    """gamma falls if an easy stage, or a hard one, leaves this share of the last one's pull."""
    knows_all_y = False
    """Whether `refreshed` can answer a new centre without calling f."""

    def __init__(self, center: Tensor, gamma: Tensor) -> None:
        self.center, self.gamma = center, gamma

    def plan(self, problem: Problem, point: Point, metric: Any) -> tuple[Direction, Point]:
        """Return the next direction, and the point with the best y known for the present x."""
        return metric.direction(problem.x, point.x, point.x_gradient), point

    def unmodelled_change(self, here: Point, trial: Point, y: Tensor) -> Tensor | None:
        """Return the part of the gradient's change that the metric must learn, if not all."""
        return None

    def forecast(self, direction: Direction) -> Tensor | None:
        """Return for whom the y that `plan` returned is the one that the step leads to."""
        return None

    def refreshed(self, problem: Problem, point: Point) -> Point:
        """Return the maximiser for the current centre and gamma, if that needs no call of f."""
        return point

    def at(self, problem: Problem, x: Tensor, y: Tensor) -> Point:
        """Return the maximiser at x. `y` is a guess."""
        raise NotImplementedError

    def sample(self, problem: Problem, point: Point) -> Sample:
        offset = point.y - self.center
        pull = self.gamma / 2 * dot(offset, offset)
        x_penalty, y_penalty = problem.x.penalty(point.x), problem.y.penalty(point.y)
        size = point.f.abs() + pull + x_penalty + y_penalty
        in_y = dot(point.y.abs(), point.y_gradient.abs())
        size += in_y + dot(point.x.abs(), point.x_gradient.abs())
        value = point.f - pull + x_penalty - y_penalty
        return Sample(point.x, value, point.x_gradient, 4 * problem.eps * size)

    def unseen_rise(self, problem: Problem, here: Point, trial: Point) -> Tensor | float:
        """Bound the change in -g(y), where g is a penalty whose value is unknown."""
        if not any(block.opaque_penalty for block in problem.y.blocks):
            return 0.0
        subgradient = here.y_gradient - self.gamma[:, None] * (here.y - self.center)
        return -problem.y.opaque_change(subgradient, trial.y - here.y)

    def response(self, problem: Problem, slope: Tensor) -> Tensor:
        """Return the maximiser for an f that is linear in y with this gradient."""
        step = 1 / self.gamma
        center = [self.center]
        return ascend(center, [slope], center, step, 1.0, lambda v, _: problem.y.prox(v, step))[0]


class LossEnvelope(Envelope):
    """For `minimax`: one projection between the forward and the backward pass."""

    recenter_share = 0.2

    def at(self, problem: Any, x: Tensor, y: Tensor) -> Point:
        return problem.respond(x, lambda losses: self.response(problem, losses))


class JacobianEnvelope(Envelope):
    """For a small f that is linear in y: its Jacobian gives the steep part of phi's curvature."""

    slow_stage = (0.01, 0.8)
    knows_all_y = True

    def plan(self, problem: Problem, point: Point, metric: Any) -> tuple[Direction, Point]:
        metric.weigh_by(point.coupling)
        model = self._model(problem, point, metric.with_beta())
        direction = newton_direction(problem.x, point.x, model)
        # The y that the step leads to is free of the rounding that 1 / gamma magnifies.
        return direction, with_y(point, model.response(direction.move))

    def unmodelled_change(self, here: Point, trial: Point, y: Tensor) -> Tensor | None:
        return with_y(trial, y).x_gradient - with_y(here, y).x_gradient

    def forecast(self, direction: Direction) -> Tensor | None:
        return direction.straight

    def at(self, problem: Problem, x: Tensor, y: Tensor) -> Point:
        return self.refreshed(problem, problem.linearize(x, problem.y.rounded(y)))

    def refreshed(self, problem: Problem, point: Point) -> Point:
        return with_y(point, self.response(problem, point.y_gradient))

    def _model(self, problem: Problem, point: Point, matrix: Tensor) -> QuadraticPlusMax:
        """Return the surrogate of phi around the point, given the curvature of f at fixed y."""
        assert point.coupling is not None
        step = 1 / self.gamma
        aim = torch.addcmul(self.center, point.y_gradient, step[:, None])
        return QuadraticPlusMax(
            point.x_gradient, matrix, problem.y, point.coupling, point.y, aim, step
        )


class ConcaveEnvelope(Envelope):
    """For any f concave in y: an inner quasi-Newton ascent, of one step if f is linear in y."""

    MOST_STEPS = 200
    recenter_share = 0.03

    def __init__(self, center: Tensor, gamma: Tensor) -> None:
        super().__init__(center, gamma)
        self.curvature = torch.zeros_like(gamma)

    def at(self, problem: Problem, x: Tensor, y: Tensor) -> Point:
        side = problem.y
        point = problem.evaluate(x, side.rounded(y))
        here = self._negated(problem, point)
        metric = LimitedMemory(side.size, 1 / (self.gamma + self.curvature))
        search = Search(metric, here)
        best = first = norm(reduce(side, here.x, here.gradient, metric.length)[2])
        idle = torch.zeros_like(first)
        active = first > 0
        for _ in range(self.MOST_STEPS):
            if not active.any():
                break
            direction = metric.direction(side, here.x, here.gradient)
            tried = problem.evaluate(x, search.propose(side, here, direction))
            trial = self._negated(problem, tried)
            accepted, gained = search.judge(side, here, direction, trial, active)
            point, here = tried.where(accepted, point), trial.where(accepted, here)
            residual = norm(reduce(side, here.x, here.gradient, metric.length)[2])
            idle = torch.where(gained | (residual < 0.9 * best), 0, idle + accepted + 0.2)
            best = torch.minimum(best, residual)
            # The first residual comes from the last move in x, so this is relative to that move.
            floor = 4 * problem.eps * (norm(point.y_gradient) + norm(point.y) / metric.length)
            active &= (residual > torch.maximum(1e-6 * first, floor)) & (idle < 4)
        self.curvature = (1 / metric.length - self.gamma).clamp(min=0)
        return point

    def _negated(self, problem: Problem, point: Point) -> Sample:
        outer = self.sample(problem, point)
        gradient = self.gamma[:, None] * (point.y - self.center) - point.y_gradient
        return Sample(point.y, -outer.value, gradient, outer.noise)


def with_y(point: Point, y: Tensor) -> Point:
    """Move a point of an f that is linear in y to another y."""
    assert point.coupling is not None
    shift = y - point.y
    gradient = point.x_gradient + times(point.coupling.mT, shift)
    return replace(point, y=y, f=point.f + dot(shift, point.y_gradient), x_gradient=gradient)
