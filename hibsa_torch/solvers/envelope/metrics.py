"""Quasi-Newton surrogates U for a proximal step: dense for few variables, else limited-memory."""

import torch
from torch import Tensor

from ..problem.side import Side
from ..rows import choose, dot, norm, times
from .newton import Quadratic, newton_direction
from .search import Direction, Metric, reduce


def damp(move: Tensor, change: Tensor, expected: Tensor) -> Tensor:
    """Powell's rule: blend in the expected gradient change until the curvature is positive."""
    seen, assumed = dot(move, change), dot(move, expected)
    share = torch.where(seen < 0.2 * assumed, 0.8 * assumed / (assumed - seen), 1)
    return torch.lerp(expected, change, share[:, None])


class DenseMetric(Metric):
    """A BFGS matrix, and the proximal weight beta of (12), which rises when a step fails."""

    def __init__(self, size: int, length: Tensor) -> None:
        self.matrix = torch.diag_embed((1 / length)[:, None].expand(-1, size))
        self.fresh = torch.ones_like(length, dtype=torch.bool)
        self.beta = torch.zeros_like(length)
        self.weights = torch.ones_like(self.matrix[:, 0])

    def weigh_by(self, coupling: Tensor) -> None:
        """Let beta weigh each variable by its effect on the losses, whatever its unit."""
        effect = coupling.square().sum(1)
        self.weights = (effect / effect.mean(-1, keepdim=True)).nan_to_num(1) + 1e-12

    def with_beta(self) -> Tensor:
        return self.matrix + torch.diag_embed(self.beta[:, None] * self.weights)

    def adapt(self, direction: Direction, failed: Tensor, trusted: Tensor) -> None:
        halving = direction.decrease() / dot(direction.move, self.weights * direction.move)
        raised = torch.maximum(10 * self.beta, halving.nan_to_num(0, 0, 0))
        self.beta = torch.where(failed, raised, torch.where(trusted, self.beta / 2, self.beta))

    def direction(self, side: Side, x: Tensor, gradient: Tensor) -> Direction:
        return newton_direction(side, x, Quadratic(gradient, self.with_beta()))

    def learn(
        self, mask: Tensor, move: Tensor, change: Tensor, reduced_change: Tensor, expected: Tensor
    ) -> None:
        met = dot(move, change)
        scale = met / dot(move, move)
        # The first pair tells the scale better than the guess that chose the first step.
        if self.fresh.any():
            length = 1 / scale.clamp(min=1e-3 * self.matrix[:, 0, 0])
            self.reset(mask & self.fresh & (scale > 0), length)
        expected = times(self.matrix, move)
        foreseen = dot(move, expected)
        # Powell's rule alone would blow the matrix up where f curves downwards: only flatten it.
        change = damp(move, choose(met <= 0, 0.2 * expected, change), expected)
        added = change * dot(move, change).rsqrt()[:, None]
        removed = expected * foreseen.rsqrt()[:, None]
        pair, broken = torch.stack([added, removed], 1), mask & (foreseen <= 0)
        mask = mask & pair.sum((1, 2)).isfinite()
        pair = pair.masked_fill(~mask[:, None, None], 0)
        self.matrix = torch.baddbmm(self.matrix, pair.mT, pair * pair.new_tensor([[1], [-1]]))
        self.fresh = self.fresh & ~mask
        # Curvature from a far start can outweigh today's until the matrix rounds to indefinite.
        if broken.any():
            self.reset(broken & (scale.abs() > 0), 1 / scale.abs())

    def reset(self, mask: Tensor, length: Tensor) -> None:
        if mask.any():
            first = DenseMetric(self.matrix.shape[1], length).matrix
            self.matrix = choose(mask, first, self.matrix)
            self.fresh = self.fresh | mask
            self.beta = self.beta.masked_fill(mask, 0)


class LimitedMemory(Metric):
    """L-BFGS on the prox-gradient residual, in compact form: linear in the variables.

    With the moves as rows of S and the changes as rows of Y, `inverse` is the inverse of the part
    of S Y' in which the move is no newer than the change. Keeping it, and not the order of the
    pairs, lets each instance overwrite its own oldest slot.
    """

    def __init__(self, size: int, length: Tensor) -> None:
        slots = min(2 * size, 20 if size <= 10_000 else 10)
        self.length = length
        self.moves = length.new_zeros(len(length), slots, size)
        self.changes = torch.zeros_like(self.moves)
        self.inverse = length.new_zeros(len(length), slots, slots)
        self.curvatures = length.new_zeros(len(length), slots)
        self.oldest = torch.zeros_like(length, dtype=torch.long)

    def direction(self, side: Side, x: Tensor, gradient: Tensor) -> Direction:
        length = self.length[:, None]
        target, end, reduced = reduce(side, x, gradient, self.length)
        weights = times(self.inverse, times(self.moves, reduced))
        rest = length * (reduced - times(self.changes.mT, weights))
        back = times(self.inverse.mT, self.curvatures * weights - times(self.changes, rest))
        move = -rest - times(self.moves.mT, back)
        if side.unconstrained:
            return Direction(x + move, self.length, move, reduced)
        # Old pairs know nothing of today's active set, so keep only what the prox lets through.
        extra = x + move - end
        probe = (1e-6 * norm(target) / norm(extra)).nan_to_num(1).clamp(1e-6, 1)[:, None]
        extra = (side.prox(torch.addcmul(target, extra, probe), self.length) - end) / probe
        return Direction(target + extra, self.length, end + extra - x, reduced)

    def learn(
        self, mask: Tensor, move: Tensor, change: Tensor, reduced_change: Tensor, expected: Tensor
    ) -> None:
        expected = choose(dot(move, expected) > 0, expected, move / self.length[:, None])
        change = damp(move, reduced_change, expected)
        curvature = dot(move, change)
        length = curvature / dot(change, change)
        mask = mask & (curvature > 0) & (length > 0) & length.isfinite()
        rows = mask.nonzero()[:, 0]
        slot = self.oldest[rows]
        self.moves[rows, slot], self.changes[rows, slot] = move[rows], change[rows]
        self.curvatures[rows, slot] = curvature[rows]
        self.inverse[rows, slot] = 0
        self.inverse[rows, :, slot] = 0
        column = -times(self.inverse, times(self.moves, change)) / curvature[:, None]
        self.inverse[rows, :, slot] = column[rows]
        self.inverse[rows, slot, slot] = 1 / curvature[rows]
        self.oldest = (self.oldest + mask) % self.moves.shape[1]
        self.length = torch.where(mask, length, self.length)

    def reset(self, mask: Tensor, length: Tensor) -> None:
        self.inverse = self.inverse.masked_fill(mask[:, None, None], 0)
        self.length = torch.where(mask, length, self.length)
