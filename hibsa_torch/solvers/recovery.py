"""After a run has stalled or diverged: a fresh start, or a search for any feasible point."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..prox import Simplex
from .driver import Method, Options, Run, Status
from .problem.functions import MinimaxProblem, Problem
from .problem.side import Side
from .rows import times
from .scales import first_positive

MOST_ROUNDS = 3
# Shares of a constraint's terms. The search stops below the first, and has succeeded below the
# second if its precision allows no less.
FEASIBLE, NEARLY_FEASIBLE = 1e-12, 1e-7

Starter = Callable[[Problem, float], Method]


class FeasibilityProblem(MinimaxProblem):
    """Minimise the largest violation of another problem's constraints, each over its `sizes`."""

    def __init__(self, other: MinimaxProblem, sizes: Tensor) -> None:
        self.other, self.row_sizes, self.x, self.eps = other, sizes, other.x, other.eps
        self.is_constrained, self.has_bounded_y = False, True
        count = self.losses(self.x.start()).shape[1]
        self.sizes = {"losses": count}
        self.y = Side("y", sizes.new_full((len(sizes), count), 1 / count), Simplex(), batched=True)

    def _parts(self, x: Tensor) -> list[Tensor]:
        rows = self.other.losses(x)[:, self.other.sizes["losses"] :] / self.row_sizes
        equalities = rows[:, self.other.sizes.get("inequalities", 0) :]
        return [torch.cat([rows, -equalities, 0 * rows[:, :1]], 1)]


def recover(run: Run, start: Starter) -> None:
    """Go on with stalled instances while that helps. `start` gives a method for a tolerance."""
    problem, options = run.problem, run.options
    if not isinstance(problem, MinimaxProblem):
        return
    hopeful = torch.ones_like(run.status, dtype=torch.bool)
    for _ in range(MOST_ROUNDS):
        lost, ran_away = run.best.unmet() > 0, run.status == Status.DIVERGED
        ended = (run.status == Status.STALLED) | (ran_away & problem.is_constrained)
        hopeful &= ended & (run.iterations < options.max_iter)
        if not hopeful.any() or (run.status == Status.CALLBACK).any():
            return
        x, lost = run.best.x.clone(), lost & hopeful
        for origin in (run.best.x, problem.x.start()):
            if len(rows := lost.nonzero()[:, 0]):
                lost[rows] = ~_seek_feasibility(run, rows, origin, x, start)
        run.status[lost & (run.iterations < options.max_iter)] = Status.INFEASIBLE
        run.status[lost & (run.iterations >= options.max_iter)] = Status.MAX_ITER
        hopeful &= ~lost
        before, unmet = run.best.value.clone(), run.best.unmet()
        if len(rows := hopeful.nonzero()[:, 0]):
            # The objective may lack a floor only far from the constraints, so stay near them.
            run.drive(start(problem.started_at(x, fenced=True).keep(rows), options.tol), rows)
            run.status[ran_away & hopeful & (run.status == Status.MAX_ITER)] = Status.DIVERGED
        gain = before - run.best.value
        hopeful &= (run.best.unmet() < unmet / 2) | (gain > problem.eps**0.5 * before.abs())


def _seek_feasibility(run: Run, rows: Tensor, origin: Tensor, x: Tensor, start: Starter) -> Tensor:
    """Return for whom a feasible point was found from `origin`, and write those into `x`."""
    part = run.problem.started_at(origin).keep(rows)
    assert isinstance(part, MinimaxProblem)
    point = part.linearize(part.x.start(), part.y.start())
    assert point.coupling is not None
    sizes = point.y_gradient.abs() + times(point.coupling.abs(), point.x.abs())
    sizes = first_positive(sizes, point.coupling.abs().sum(2))[:, part.sizes["losses"] :]
    problem = FeasibilityProblem(part, sizes)
    left = max(run.options.max_iter - int(run.iterations[rows].min()) - 1, 0)
    search = Run(problem, Options(FEASIBLE, left)).drive(start(problem, FEASIBLE))
    run.iterations[rows] = (run.iterations[rows] + search.iterations).clamp(
        max=run.options.max_iter - 1
    )
    run.iterations[rows[search.status == Status.MAX_ITER]] = run.options.max_iter
    excess = part.excess(part.evaluate(search.best.x, point.y))
    allowed = (max(NEARLY_FEASIBLE, 100 * part.eps) * sizes).clamp(min=run.options.tol)
    found = (excess <= allowed).all(1) & (search.status != Status.MAX_ITER)
    x[rows[found]] = search.best.x[found]
    return found
