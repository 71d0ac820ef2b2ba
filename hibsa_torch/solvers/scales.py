"""First guesses for the adaptive solver, taken from the start in the problem's own units."""

from typing import NamedTuple

import torch
from torch import Tensor

from .problem.functions import Point, Problem
from .rows import norm


class Scales(NamedTuple):
    change: Tensor  # what counts as a notable change in f
    gamma: Tensor
    length: Tensor  # of the first gradient step


def first_scales(problem: Problem, start: Point) -> Scales:
    slope, reach = norm(start.x_gradient), norm(start.x)
    if problem.has_losses:
        spread = start.y_gradient.amax(-1) - start.y_gradient.amin(-1)
        # Losses that tie at the start say nothing of how far they will part.
        least = 0.1 * slope * reach + 1e-3 * start.f.abs()
        change = gamma = first_positive(spread.clamp(min=least))
    else:
        change = first_positive(start.f.abs() + slope * reach, slope, norm(start.y_gradient))
        # Nothing tells how large y is, so see how its gradient answers a tenth of a step in x.
        nudge = 0.1 * first_positive(reach, change / slope) / first_positive(slope)
        nearby = problem.x.prox(start.x - nudge[:, None] * start.x_gradient, nudge)
        answer = problem.evaluate(problem.x.rounded(nearby), start.y).y_gradient - start.y_gradient
        steepest = torch.fmax(start.y_gradient.abs().amax(-1), 10 * norm(answer))
        gamma = first_positive(steepest**2 / change, change)
    distance = first_positive(torch.minimum(change / slope, first_positive(reach, change / slope)))
    return Scales(change, gamma, distance**2 / change)


def first_positive(*candidates: Tensor) -> Tensor:
    """Return for each instance the first candidate that is positive and finite, or else 1."""
    chosen = torch.ones_like(candidates[0])
    for candidate in reversed(candidates):
        chosen = torch.where(candidate.nan_to_num(0.0, 0.0) > 0.0, candidate, chosen)
    return chosen
