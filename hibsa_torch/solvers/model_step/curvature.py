"""The quasi-Newton matrix of the model step, and the linear systems that go with it.

The systems have the form  (B + diag(a)) d + J' y = p,  -J d + diag(b) y = q.  With many rows y is
eliminated, and with many variables d. The smaller system is taken, so the cost is continuous where
the choice changes. The last variable is the level of the losses, which has no curvature.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..envelope.metrics import DenseMetric, damp
from ..rows import Rows, choose, dot, times

Solve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# Plain BFGS is cheaper and follows sharp bends better, but needs a few steps for each variable to
# forget its first scale. The limited memory rescales itself in every step, and wins from here on.
MOST_DENSE_VARIABLES = 10
# A limited memory holds this many pairs, and fewer where they would have more entries than this.
MOST_PAIRS, FEWEST_PAIRS, PAIR_ENTRIES = 30, 5, 600_000
# Relative lifts of the diagonal, tried in turn until rounding no longer breaks the factorisation.
LIFTS = (1e-15, 1e-12, 1e-8)
# Columns' sizes are a rough guide to curvature, so a first diagonal stays within this of its mean.
FIRST_SPREAD = 1e-8


class Curvature(Rows):
    def times(self, move: Tensor) -> Tensor:
        raise NotImplementedError

    def diagonal(self) -> Tensor:
        """Return a diagonal of about B's size, without the level."""
        raise NotImplementedError

    def dense(self) -> Tensor:
        """Return B, with the level."""
        raise NotImplementedError

    def factor(self, jacobian: Tensor, a: Tensor, b: Tensor) -> Solve:
        return _without_y(self.dense(), jacobian, a, b)

    def learn(self, mask: Tensor, move: Tensor, change: Tensor) -> None:
        raise NotImplementedError

    def reset(self, mask: Tensor, length: Tensor, columns: Tensor) -> None:
        """Start afresh with gradient steps of this length. `columns` are J's squared sizes."""
        raise NotImplementedError


def curvature_for(length: Tensor, columns: Tensor) -> Curvature:
    variables = columns.shape[1]
    if variables <= MOST_DENSE_VARIABLES:
        return Dense(variables, length)
    return Limited(min(MOST_PAIRS, max(FEWEST_PAIRS, PAIR_ENTRIES // variables)), length, columns)


class Given(Curvature):
    """A matrix for one model, with the level."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def times(self, move: Tensor) -> Tensor:
        return times(self.matrix, move)

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(0, 1, 2)[:, :-1]

    def dense(self) -> Tensor:
        return self.matrix


class Dense(Given):
    def __init__(self, variables: int, length: Tensor) -> None:
        self.bfgs = DenseMetric(variables, length)
        self.matrix = pad(self.bfgs.matrix, (0, 1, 0, 1))

    def learn(self, mask: Tensor, move: Tensor, change: Tensor) -> None:
        self.bfgs.learn(mask, move, change, change, change)
        self.matrix = pad(self.bfgs.matrix, (0, 1, 0, 1))

    def reset(self, mask: Tensor, length: Tensor, columns: Tensor) -> None:
        self.bfgs.reset(mask, length)
        self.matrix = pad(self.bfgs.matrix, (0, 1, 0, 1))


class Limited(Curvature):
    """B = diag(base) - basis' middle^-1 basis (Byrd, Nocedal and Schnabel's compact form).

    The base is updated as the diagonal of BFGS would be, so it learns the variables' units.
    """

    _stacked: tuple[Tensor | None, Tensor]
    _whole: Tensor | None

    def __init__(self, pairs: int, length: Tensor, columns: Tensor) -> None:
        self.pairs = pairs
        self.base = _first_base(length, columns)
        self.moves = self.changes = self.base.new_zeros(len(length), 1, self.base.shape[1])
        self._assemble()

    def times(self, move: Tensor) -> Tensor:
        return self.base * move - times(self.basis.mT, times(self.inverse, times(self.basis, move)))

    def diagonal(self) -> Tensor:
        return self.base[:, :-1]

    def dense(self) -> Tensor:
        if self._whole is None:
            learned = self.basis.mT @ (self.inverse @ self.basis)
            self._whole = torch.diag_embed(self.base) - learned
        return self._whole

    def factor(self, jacobian: Tensor, a: Tensor, b: Tensor) -> Solve:
        rows, diagonal = jacobian.shape[1], self.base + a
        if jacobian.shape[2] <= rows + self.basis.shape[1]:
            return super().factor(jacobian, a, b)
        if self._stacked[0] is not jacobian:
            self._stacked = (jacobian, torch.cat([jacobian, self.basis], 1))
        stacked = self._stacked[1]
        matrix = (stacked / diagonal[:, None]) @ stacked.mT
        matrix[:, rows:, rows:] -= self.middle
        matrix.diagonal(0, 1, 2)[:, :rows].add_(b).mul_(1 + LIFTS[0])
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)

        def solve(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
            wanted = times(stacked, p / diagonal)
            wanted[:, :rows] += q
            found = torch.linalg.lu_solve(factors, pivots, wanted[..., None])[..., 0]
            return (p - times(stacked.mT, found)) / diagonal, found[:, :rows]

        return solve

    def learn(self, mask: Tensor, move: Tensor, change: Tensor) -> None:
        move, change = pad(move, (0, 1)), pad(change, (0, 1))
        expected = self.times(move)
        # The first pair tells the scale better than the guess that chose the first step.
        fresh = ~self.moves.flatten(1).any(1) & (dot(move, change) > 0)
        change = choose(dot(move, change) <= 0, 0.2 * expected, change)
        change = choose(fresh, change, damp(move, change, expected))
        curvature = dot(move, change)[:, None]
        scale = dot(change[:, :-1], change[:, :-1] / self.diagonal())[:, None] / curvature
        base = self.base * scale
        pushed = base * move
        base = base + change.square() / curvature - pushed.square() / dot(move, pushed)[:, None]
        mask = mask & (curvature[:, 0] > 0) & base.sum(1).isfinite() & (base[:, :-1] > 0).all(1)
        self.base = choose(mask, base, self.base)
        pair = (
            choose(mask, vector * curvature.rsqrt(), 0 * self.base) for vector in (move, change)
        )
        self.moves, self.changes = (
            torch.cat([old[:, 1 - self.pairs :], new[:, None]], 1)
            for old, new in zip((self.moves, self.changes), pair, strict=True)
        )
        self._assemble()

    def reset(self, mask: Tensor, length: Tensor, columns: Tensor) -> None:
        self.base = choose(mask, _first_base(length, columns), self.base)
        self.moves, self.changes = (t * ~mask[:, None, None] for t in (self.moves, self.changes))
        self._assemble()

    def _assemble(self) -> None:
        """Each pair is scaled to a curvature of 1, and a pair that was skipped is zero."""
        pushed = self.moves * self.base[:, None]
        earlier = (self.moves @ self.changes.mT).tril(-1)
        top = pushed @ self.moves.mT
        top.diagonal(0, 1, 2).masked_fill_(top.diagonal(0, 1, 2) == 0, 1)
        ones = torch.diag_embed(torch.ones_like(top[:, 0]))
        bottom = torch.cat([earlier.mT, -ones], 2)
        self.middle = torch.cat([torch.cat([top, earlier], 2), bottom], 1)
        self.inverse = torch.linalg.inv_ex(self.middle).inverse
        self.basis = torch.cat([pushed, self.changes], 1)
        self._stacked, self._whole = (None, self.basis), None


def _without_y(curvature: Tensor, jacobian: Tensor, a: Tensor, b: Tensor) -> Solve:
    weighted = jacobian / b.unsqueeze(2)
    matrix = torch.baddbmm(curvature, weighted.mT, jacobian)
    diagonal = matrix.diagonal(0, 1, 2).add_(a).mul_(1 + LIFTS[0])
    lower, failed = torch.linalg.cholesky_ex(matrix)
    for lift in LIFTS[1:]:
        if not failed.any():
            break
        diagonal.mul_(1 + lift * (failed[:, None] > 0).to(diagonal))
        lower, failed = torch.linalg.cholesky_ex(matrix)

    def solve(p: Tensor, q: Tensor) -> tuple[Tensor, Tensor]:
        q = q.unsqueeze(1)
        half = torch.baddbmm(p.unsqueeze(1), q, weighted, alpha=-1).mT
        half = torch.linalg.solve_triangular(lower, half, upper=False)
        move = torch.linalg.solve_triangular(lower.mT, half, upper=True).mT
        return move.squeeze(1), torch.baddbmm(q, move, jacobian.mT).squeeze(1) / b

    return solve


def _first_base(length: Tensor, columns: Tensor) -> Tensor:
    shape = (columns / columns.mean(1, keepdim=True)).nan_to_num(1)
    shape = torch.where(shape > 0, shape.clamp(min=FIRST_SPREAD), 1).sqrt()
    return pad(shape / length[:, None], (0, 1))
