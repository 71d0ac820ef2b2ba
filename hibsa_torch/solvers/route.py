"""Choosing the default method by counted work, so that results repeat."""

import torch

from . import barrier
from .driver import Method
from .envelope.iteration import AdaptiveIteration
from .model_step import polyhedra
from .model_step.iteration import ModelIteration
from .problem.functions import Problem
from .relay import Relay
from .rows import norm

# Past this many entries in one instance's Jacobian (0.5 GB), only gradients are affordable.
MOST_JACOBIAN_ENTRIES = 2**26
# The envelope method takes a prox as it is, while the model pays for each of its rows: one for each
# variable under L1. Counted as rows^2 * variables, this much of that work takes as long as one of
# the envelope's iterations. A linear problem needs one model, and others about ten.
WORK_PER_ITERATION, MODELS = 7e5, 10
# In fewer iterations the envelope method solves little. More stand for minutes of the model.
SHORTEST_TRIAL, LONGEST_TRIAL = 60, 40_000


def default_method(problem: Problem, tol: float, relative: bool, max_iter: int) -> Method:
    def by_envelope(part: Problem = problem) -> Method:
        return AdaptiveIteration(part, tol, relative)

    def by_model(part: Problem = problem) -> Method:
        return ModelIteration(part, tol, relative)

    set_rows = polyhedra.row_count(problem.x)
    if set_rows is None or polyhedra.y_set(problem.y) is None or problem.x.dtype != torch.float64:
        return by_envelope()
    if (set_rows + problem.y.size) * problem.x.size > MOST_JACOBIAN_ENTRIES:
        return by_envelope()
    if not problem.is_linear_in_y():
        if not barrier.suits(problem):
            return by_envelope()
        first = barrier.BarrierIteration(problem, tol, relative)
        return Relay(first, min(barrier.MOST_ITERATIONS, max_iter // 2), by_envelope)
    trial = _iterations_worth(problem, set_rows)
    if trial < SHORTEST_TRIAL:
        return by_model()
    if trial > LONGEST_TRIAL:
        return by_envelope()
    return Relay(by_envelope(), min(int(trial), max_iter // 2), by_model)


def _iterations_worth(problem: Problem, set_rows: int) -> float:
    """Return how many of the envelope's iterations cost as much as these rows do in the model."""
    iterations = set_rows**2 * problem.x.size / WORK_PER_ITERATION
    if set_rows <= problem.y.size or iterations < SHORTEST_TRIAL:
        return 0
    return iterations / MODELS if _has_constant_gradient(problem) else iterations


def _has_constant_gradient(problem: Problem) -> bool:
    x, y = problem.x.start(), problem.y.start()
    here = problem.evaluate(x, y).x_gradient
    nearby = problem.x.prox(x - 0.1 * here, torch.zeros_like(x[:, 0]))
    there = problem.evaluate(problem.x.rounded(nearby), y).x_gradient
    return bool((norm(there - here) <= problem.eps**0.75 * norm(here)).all())
