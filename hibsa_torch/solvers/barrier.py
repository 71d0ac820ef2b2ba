"""Newton's method along the central path, for a small convex-concave f whose y has bounds.

Entropies and other terms that are steep at a bound defeat projections, which land on that bound.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .driver import Method, Status
from .model_step import polyhedra
from .problem.derivatives import jacobian
from .problem.functions import Point, Problem
from .problem.side import Side
from .rows import choose, dot, norm, times
from .stopping import Stopping

MOST_VARIABLES, MOST_ITERATIONS, PATIENCE, MOST_CUTS = 1000, 80, 8, 12
# The start moves this share of the way inside, and a step this share of the way to a bound.
INWARD, TO_THE_BOUND = 0.1, 0.99
LEAST_CENTRING = 0.05
# An eigenvalue of the symmetric part below minus this share of its size is no rounding.
NOT_CONVEX = 1e-6


def suits(problem: Problem) -> bool:
    sides = (problem.x, problem.y)
    if sum(side.size for side in sides) > MOST_VARIABLES:
        return False
    sets = [polyhedra.x_set(side) for side in sides]
    only_sums = all((rows.low == -torch.inf).all() for *_, rows in sets)
    is_bounded = sets[1][0].isfinite().any() or sets[1][1].isfinite().any()
    return bool(only_sums and is_bounded and all((low < high).all() for low, high, _ in sets))


class BarrierIteration(Method):
    """z is (x, y). `slacks` and `pushes` are for the lower bounds, and then the upper ones."""

    def __init__(self, problem: Problem, tol: float, relative: bool) -> None:
        self.problem = problem
        (x, *x_set), (y, *y_set) = _inside(problem.x), _inside(problem.y)
        self.z = torch.cat([x, y], 1)
        self.low, self.high, self.totals = (torch.cat([x_set[k], y_set[k]], 1) for k in (0, 1, 3))
        self.sums = torch.cat([pad(x_set[2], (0, y.shape[1])), pad(y_set[2], (x.shape[1], 0))], 1)
        self.prices = torch.zeros_like(self.totals)
        self.has_bound = torch.cat([self.low, self.high], 1).isfinite()
        self.is_convex = torch.ones_like(x[:, 0], dtype=torch.bool)
        self._linearize()
        scale = self.f.abs() + dot(self.field.abs(), self.z.abs())
        self.product = scale.masked_fill(scale == 0, 1) / self.has_bound.sum(1)
        self.pushes = self.has_bound * self.product[:, None] / self._slacks(self.z)
        self.stopping = Stopping(tol, relative, scale, PATIENCE)
        self.share = torch.zeros_like(scale)

    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        (x, y), (down, up) = self.problem.split(self.z), self.problem.split(self.field)
        point = Point(x, y, self.f, down, -up)
        x_gap, y_gap = self.problem.residuals(point)
        status = self.stopping.status(point, x_gap, y_gap, dot(self.pushes, self._slacks(self.z)))
        return point, torch.hypot(x_gap, y_gap), status.masked_fill(~self.is_convex, Status.STALLED)

    def advance(self) -> None:
        slacks, size = self._slacks(self.z), self.z.shape[1]
        mean = dot(slacks, self.pushes) / self.has_bound.sum(1)
        target = self.has_bound * (mean * (1 - self.share).clamp(LEAST_CENTRING, 0.5))[:, None]
        stiffness = (self.pushes / slacks).unflatten(1, (2, size)).sum(1)
        top = torch.cat([self.matrix + torch.diag_embed(stiffness), self.sums.mT], 2)
        system = torch.cat([top, pad(self.sums, (0, self.sums.shape[1]))], 1)
        unbalanced = self._unbalanced(self.field, self.prices, target / slacks)
        wanted = torch.cat([-unbalanced, self.totals - times(self.sums, self.z)], 1)
        change = torch.linalg.solve_ex(system, wanted).result.nan_to_num(0, 0, 0)
        move, repricing = change[:, :size], change[:, size:]
        widening = self.has_bound * torch.cat([move, -move], 1)
        hardening = (target - self.pushes * widening) / slacks - self.pushes
        shrinking = torch.cat([widening / slacks, (hardening / self.pushes).nan_to_num(0)], 1)
        share = (TO_THE_BOUND / (-shrinking.amin(1)).clamp(min=TO_THE_BOUND)) * self.is_convex

        def error(share: Tensor) -> Tensor:
            z, part = self.z + share[:, None] * move, share[:, None]
            pushes = self.pushes + part * hardening
            with torch.enable_grad():
                field = self.problem.field(z.requires_grad_())[1].detach()
            unbalanced = self._unbalanced(field, self.prices + part * repricing, pushes)
            return norm(unbalanced * weights) + norm(pushes * self._slacks(z.detach()) - target)

        weights = slacks.masked_fill(~self.has_bound, 1).unflatten(1, (2, size)).amin(1)
        first = error(0 * share)
        for _ in range(MOST_CUTS):
            worse = ~(error(share) <= first)
            if not worse.any():
                break
            share = torch.where(worse, share / 2, share)
        self.share = share.masked_fill(worse, 0)
        self.z = self.z + self.share[:, None] * move
        self.prices = self.prices + self.share[:, None] * repricing
        self.pushes = self.pushes + self.share[:, None] * hardening
        self.stopping.note_progress(self.share > LEAST_CENTRING)
        self._linearize()

    def _slacks(self, z: Tensor) -> Tensor:
        return torch.cat([z - self.low, self.high - z], 1).masked_fill(~self.has_bound, 1)

    def _unbalanced(self, field: Tensor, prices: Tensor, pushes: Tensor) -> Tensor:
        up, down = pushes.chunk(2, 1)
        return field + times(self.sums.mT, prices) - up + down

    def _linearize(self) -> None:
        with torch.enable_grad():
            z = self.z.detach().requires_grad_()
            f, field = self.problem.field(z)
            try:
                matrix = jacobian(field, z)
            except RuntimeError:  # no second derivatives
                matrix = z.new_full((*z.shape, z.shape[1]), torch.nan)
        self.f, self.field = f.detach(), field.detach()
        # A stationary point of any other f need not be one that descent would find.
        symmetric = matrix + matrix.mT
        lift = NOT_CONVEX * matrix.abs().sum(2) + torch.finfo(z.dtype).tiny
        self.is_convex &= torch.linalg.cholesky_ex(symmetric + torch.diag_embed(lift)).info == 0
        self.matrix = choose(self.is_convex, matrix, torch.zeros_like(matrix))


def _inside(side: Side) -> tuple[Tensor, ...]:
    """Return a start inside the set, its bounds, and the matrix and totals of its sums."""
    low, high, rows = polyhedra.x_set(side)
    start, margin = side.start(), ((high - low) / 2).clamp(max=1)
    centre = start.clamp(low + margin, high - margin).masked_fill(rows.matrix.any(1), 0)
    inside = start.lerp(side.prox(centre, 0 * start[:, 0]), INWARD)
    return inside, low, high, rows.matrix, rows.offsets
