"""After a run has stalled or diverged: a fresh start, or a search for any feasible point."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..prox import Simplex
from .driver import Method, Options, Run, Status
from .model_step import polyhedra
from .problem.derivatives import Jacobians
from .problem.functions import MULTIPLIER_SETS, MinimaxProblem, Problem
from .problem.side import Side
from .rows import joined, times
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
        self.is_constrained, self.has_bounded_y, self.hessian = False, True, Jacobians()
        count = self.losses(self.x.start()).shape[1]
        self.sizes = {"losses": count}
        self.y = Side("y", sizes.new_full((len(sizes), count), 1 / count), Simplex(), batched=True)

    def _parts(self, x: Tensor) -> list[Tensor]:
        rows = self.other.losses(x)[:, self.other.sizes["losses"] :] / self.row_sizes
        equalities = rows[:, self.other.sizes.get("inequalities", 0) :]
        return [torch.cat([rows, -equalities, 0 * rows[:, :1]], 1)]


class LagrangianProblem(MinimaxProblem):
    """Another problem's f = loss + y . constraints, with the constraints declared.

    Attributes:
        order: y's entries, those of the inequalities first.
    """

    def __init__(self, other: Problem, is_signed: list[bool]) -> None:
        self.other, self.x, self.eps, self.hessian = other, other.x, other.eps, Jacobians()
        self.is_constrained, self.has_bounded_y = True, False
        self.order = sorted(range(len(is_signed)), key=lambda entry: not is_signed[entry])
        sizes = {"losses": 1, "inequalities": sum(is_signed), "equalities": is_signed.count(False)}
        self.sizes = {kind: size for kind, size in sizes.items() if size}
        like = other.y.origin.to(other.y.precision)
        starts = [like.new_full((len(like), n), kind == "losses") for kind, n in self.sizes.items()]
        self.y = Side("y", starts, [MULTIPLIER_SETS[kind] for kind in self.sizes], batched=True)

    def _parts(self, x: Tensor) -> list[Tensor]:
        y = x.new_zeros(len(x), len(self.order), requires_grad=True)
        loss = self.other.with_graph(x, y)[0]
        (rows,) = torch.autograd.grad(loss.sum(), y, create_graph=True)
        return list(joined([loss[:, None], rows[:, self.order]]).split([*self.sizes.values()], 1))


def _recover_lagrangian(run: Run, start: Starter) -> None:
    """Solve stalled instances again as constrained problems, if y is their multipliers."""
    problem, best = run.problem, run.best
    rows = ((run.status == Status.STALLED) | (run.status == Status.DIVERGED)).nonzero()[:, 0]
    if not len(rows) or (limits := polyhedra.y_set(problem.y)) is None:
        return
    (low, high, losses), left = limits, run.options.max_iter - int(run.iterations[rows].max())
    is_signed = low[0] == 0
    is_cone = (torch.where(is_signed, low == 0, low.isinf()) & high.isinf()).all()
    if losses.stop or not is_cone or left <= 0 or not problem.is_linear_in_y():
        return
    posed = LagrangianProblem(problem.keep(rows), is_signed.tolist())
    again = Run(posed, Options(run.options.tol, left)).drive(start(posed, run.options.tol))
    recover(again, start)
    run.iterations[rows] += again.iterations
    # With a feasible point it has a verdict of its own, which `judge` checks.
    found = again.best.unmet() == 0
    rows, order = rows[found], torch.tensor(posed.order).argsort()
    best.x[rows], best.y[rows] = again.best.x[found], again.best.y[found][:, 1:][:, order]
    best.tol[rows], run.status[rows] = again.best.tol[found], again.status[found]


def recover(run: Run, start: Starter) -> None:
    """Go on with stalled instances while that helps. `start` gives a method for a tolerance."""
    problem, options = run.problem, run.options
    if not isinstance(problem, MinimaxProblem):
        _recover_lagrangian(run, start)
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
    spent = run.iterations[rows] + search.iterations
    run.iterations[rows] = spent.clamp(max=run.options.max_iter - 1)
    run.iterations[rows[search.status == Status.MAX_ITER]] = run.options.max_iter
    excess = part.excess(part.evaluate(search.best.x, point.y))
    allowed = (max(NEARLY_FEASIBLE, 100 * part.eps) * sizes).clamp(min=run.options.tol)
    found = (excess <= allowed).all(1) & (search.status != Status.MAX_ITER)
    x[rows[found]] = search.best.x[found]
    return found
