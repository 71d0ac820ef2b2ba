"""What rounding leaves of the gap, where terms are too large for any fixed tolerance."""

import torch
from torch import Tensor

from ..problem.functions import Problem
from ..rows import dot, norm, times
from .composite import Composite, Linearized

# A row passes for zero within this many roundings of its terms. A gradient, which comes out of
# linear systems, does so within this power of the precision.
ROUNDINGS, GRADIENT_POWER = 30, 0.55


def row_rounding(problem: Problem, here: Linearized) -> Tensor:
    return ROUNDINGS * problem.eps * (here.values.abs() + times(here.jacobian.abs(), here.x.abs()))


def gap_of_rounding(
    problem: Problem, view: Composite, here: Linearized, y: Tensor, stiffness: Tensor, tol: float
) -> Tensor:
    """Return the gap that the terms' sizes excuse, or zero if any residual exceeds its own part."""
    share, point, size = problem.eps**GRADIENT_POWER, view.point(here, y), here.x.abs()
    forces = here.gradient.abs() + times(here.jacobian.abs().mT, y.abs())
    # A stiff function's gradient changes by this much between neighbouring numbers.
    jitter = ROUNDINGS * problem.eps * stiffness * size
    objective = point.f.abs() + dot(forces, size)
    rows = row_rounding(problem, here) + view.is_loss * share * point.f.abs()[:, None]
    excused = torch.cat([share * forces + jitter, rows[:, : view.own]], 1)
    in_x = problem.x.residual(point.x, point.x_gradient)
    residuals = torch.cat([in_x, problem.y.residual(point.y, -point.y_gradient)], 1).abs()
    # In large units a multiplier is under any tolerance, even where its constraint is slack.
    slack = dot(y.abs() * view.is_constraint, here.values.abs())
    holds = (residuals <= excused + tol).all(1) & (slack <= share * objective)
    return holds * (tol + 2 * norm(residuals) + norm(excused * (residuals > tol)))
