"""A problem that is linear in y, seen as  base(x) + max over y of y . rows(x).

The rows are the problem's own, and then those of x's proxes. y lies in a box, and one span of it
sums to 1: those rows are the losses. An open side of the box makes its row a constraint.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ..problem.functions import Point, Problem
from ..rows import Rows, dot, times
from . import polyhedra

T = TypeVar("T")


@dataclass
class Linearized(Rows):
    x: Tensor
    base: Tensor
    gradient: Tensor
    values: Tensor
    jacobian: Tensor

    def gradient_at(self, y: Tensor) -> Tensor:
        return self.gradient + times(self.jacobian.mT, y)


class Composite(Rows):
    """The layout of the rows.

    Attributes:
        low, high: y's box.
        x_low, x_high: x's.
        losses, loss_count: the span of y that sums to 1, and its length.
        is_constraint: the other rows whose box has an open side.
        is_unpriced: the losses, and the rows that a prox enforces.
        spans: the width of y's box where it is closed, and else zero.
        leeway: by how much each constraint may be violated at no price.
        own: the number of rows that are the problem's own.
    """

    def __init__(self, problem: Problem) -> None:
        duals = polyhedra.y_set(problem.y)
        assert duals is not None
        low, high, losses = duals
        self.losses, self.own = losses, problem.y.size
        self.loss_count = losses.stop - losses.start
        self.x_low, self.x_high, self.set_rows = polyhedra.x_set(problem.x)
        self.low = torch.cat([low, self.set_rows.low], 1)
        self.high = torch.cat([high, self.set_rows.high], 1)
        self.is_loss = torch.zeros_like(self.low, dtype=torch.bool)
        self.is_loss[:, losses] = True
        self.is_fixed = self.x_low == self.x_high
        self.has_fixed = bool(self.is_fixed.any())
        self.leeway = torch.zeros_like(self.low)
        is_kept = torch.cat([torch.zeros_like(low, dtype=torch.bool), self.set_rows.is_kept], 1)
        self.is_unpriced = self.is_loss | is_kept
        self._open_below, self._open_above = self.low.isinf(), self.high.isinf() & ~self.is_loss
        self.is_constraint = self._open_below | self._open_above
        self.spans = (self.high - self.low).masked_fill(self.is_constraint | self.is_loss, 0)
        self.has_constraints = bool(self.is_constraint.any())
        self._has_prices = not self.is_unpriced.all()

    def evaluate(self, problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
        base, values = _with_autograd(problem.terms, x)
        return base, self._with_set(values, x)

    def linearize(self, problem: Problem, x: Tensor) -> Linearized:
        point = _with_autograd(problem.linearize, x, x.new_zeros(len(x), self.own))
        assert point.coupling is not None
        jacobian = point.coupling
        if self.low.shape[1] > self.own:
            jacobian = torch.cat([jacobian, self.set_rows.jacobian(x)], 1)
        gradient = point.x_gradient
        if self.has_fixed:  # the model's box has some width, over which it must foresee no gain
            gradient = gradient.masked_fill(self.is_fixed, 0)
            jacobian = jacobian.masked_fill(self.is_fixed[:, None], 0)
        return Linearized(x, point.f, gradient, self._with_set(point.y_gradient, x), jacobian)

    def hessian(self, problem: Problem, x: Tensor, y: Tensor) -> Tensor | None:
        """Return that of base + y . rows, if autograd has one."""
        hessian = _with_autograd(problem.curvature, x, y[:, : self.own])
        if hessian is not None and y.shape[1] > self.own:
            hessian.diagonal(0, 1, 2).add_(self.set_rows.curvature(y[:, self.own :]))
        return hessian

    def point(self, here: Linearized, y: Tensor) -> Point:
        """Return the point of the problem as it was posed."""
        y, values = y[:, : self.own], here.values[:, : self.own]
        gradient = here.gradient + times(here.jacobian[:, : self.own].mT, y)
        return Point(here.x, y, here.base + dot(y, values), gradient, values)

    def level(self, values: Tensor) -> Tensor:
        losses = values[:, self.losses]
        return losses.amax(1) if losses.shape[1] else losses.sum(1)

    def merit(self, base: Tensor, values: Tensor, prices: Tensor) -> Tensor:
        """Return the objective with each violated constraint at its price."""
        objective = base + self.level(values)
        if not self._has_prices:
            return objective
        (low, high), values = self.box(prices), self.relaxed(values)
        others = torch.maximum(low * values, high * values).masked_fill_(self.is_unpriced, 0)
        return objective + others.sum(1)

    def relaxed(self, values: Tensor) -> Tensor:
        return values - values.clamp(-self.leeway, self.leeway) if self.has_constraints else values

    def box(self, limits: Tensor) -> tuple[Tensor, Tensor]:
        """Return y's box, with its open sides closed at these distances."""
        if not self.has_constraints:
            return self.low, self.high
        anchor = torch.zeros_like(limits).clamp(self.low, self.high)
        low = torch.where(self._open_below, anchor - limits, self.low)
        return low, torch.where(self._open_above, anchor + limits, self.high)

    def violations(self, values: Tensor) -> Tensor:
        excess = torch.maximum(values * self._open_above, -values * self._open_below)
        return excess.masked_fill(self.is_unpriced, 0).relu()

    def _with_set(self, values: Tensor, x: Tensor) -> Tensor:
        if self.low.shape[1] == self.own:
            return values
        return torch.cat([values, self.set_rows.values(x)], 1)


def _with_autograd(method: Callable[..., T], *points: Tensor) -> T:
    """Leave inference mode, whose tensors autograd refuses, for a call of the user's function."""
    with torch.inference_mode(False), torch.no_grad():
        return method(*(point.clone() for point in points))
