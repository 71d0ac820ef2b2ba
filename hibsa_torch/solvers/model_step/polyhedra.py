"""Built-in proxes as bounds and rows of the model step."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...prox import L1, Ball, Box, Budget, CappedSimplex, NonNegative, Simplex
from ...prox.operand import Operand, along
from ..problem.block import Block
from ..problem.side import Side
from ..rows import Rows

_SETS = (Box, NonNegative, Ball, Budget, CappedSimplex, Simplex)


@dataclass
class RowSet(Rows):
    """Rows  (matrix x or matrix x^2 / 2) - offsets,  whose multipliers lie in [low, high].

    Attributes:
        squared: which rows are in x^2, as a ball's are.
        is_kept: which rows the prox enforces, so that they never count as violated.
    """

    matrix: Tensor
    offsets: Tensor
    squared: Tensor
    is_kept: Tensor
    low: Tensor
    high: Tensor

    def values(self, x: Tensor) -> Tensor:
        both = self.matrix @ torch.stack([x, x.square() / 2], -1)
        return torch.where(self.squared, both[..., 1], both[..., 0]) - self.offsets

    def curvature(self, y: Tensor) -> Tensor:
        """Return the diagonal of the Hessian of y . rows."""
        return ((y * self.squared)[:, None] @ self.matrix)[:, 0]

    def jacobian(self, x: Tensor) -> Tensor:
        return torch.where(self.squared[..., None], self.matrix * x[:, None], self.matrix)


def row_count(side: Side) -> int | None:
    """Return how many rows x's proxes need, or None if they cannot be written as rows."""
    total = 0
    for block in side.blocks:
        penalty, within = _taken_apart(block.prox)
        if within is not None and type(within) not in _SETS:
            return None
        if penalty is not None and block.start.is_complex():
            return None
        total += 0 if penalty is None else block.size
        total += 0 if within is None or isinstance(within, Box) else len(_vectors(block, within))
    return total


def x_set(side: Side) -> tuple[Tensor, Tensor, RowSet]:
    """Return x's lower and upper bounds, and the rows for the rest of its proxes."""
    like = side.flatten([block.start for block in side.blocks])
    low, high = torch.full_like(like, -math.inf), torch.full_like(like, math.inf)
    pieces, start = [_rows(like, like.new_zeros(0, 1).long(), 0.0, 0.0, 0.0)], 0
    for block in side.blocks:
        span, (penalty, within) = slice(start, start + block.size), _taken_apart(block.prox)
        if penalty is not None:
            weights = _entries(block, penalty.weight, like)
            each = torch.arange(span.start, span.stop)[:, None]
            pieces.append(_rows(like, each, 0.0, -weights, weights, is_kept=False))
        if isinstance(within, Box):
            low[:, span] = _entries(block, within.low, like)
            high[:, span] = _entries(block, within.high, like)
        elif isinstance(within, Ball):
            limit = _per_vector(block, within.radius, within.dim, like).square() / 2
            members = (start + _vectors(block, within)).to(like.device)
            # A ball of radius zero has no gradient at its one point, so bounds hold that.
            is_point = (limit == 0).repeat_interleave(members.shape[1], 1)
            for bound in (low, high):
                bound[:, members.flatten()] = bound[:, members.flatten()].masked_fill(is_point, 0)
            limit = limit.masked_fill(limit == 0, 1)
            pieces.append(_rows(like, members, limit, 0.0, math.inf, squared=True))
        elif within is not None:
            low[:, span], total = 0, like.new_ones(())
            if isinstance(within, CappedSimplex):
                high[:, span] = _entries(block, within.cap, like)
            else:
                total = _per_vector(block, within.total, within.dim, like)
            least = 0.0 if isinstance(within, Budget) else -math.inf
            pieces.append(_rows(like, start + _vectors(block, within), total, least, math.inf))
        start = span.stop
    fields = zip(*(vars(piece).values() for piece in pieces), strict=True)
    rows, kept = RowSet(*(torch.cat(field, 1) for field in fields)), side.instances
    return (low, high, rows) if len(kept) == len(low) else (low[kept], high[kept], rows.keep(kept))


def y_set(side: Side) -> tuple[Tensor, Tensor, slice] | None:
    """Return y's bounds and the entries that sum to 1, or None if its set is of another kind."""
    like = side.flatten([block.start for block in side.blocks])
    low, high = torch.full_like(like, -math.inf), torch.full_like(like, math.inf)
    simplex, start = slice(0, 0), 0
    for block in side.blocks:
        span, prox = slice(start, start := start + block.size), block.prox
        if type(prox) in (Box, NonNegative):
            low[:, span], high[:, span] = (_entries(block, b, like) for b in (prox.low, prox.high))
        elif type(prox) is Simplex and prox.total.number == 1 and simplex.stop == 0:
            if len(_vectors(block, prox)) > 1:
                return None
            low[:, span], simplex = 0, span
        elif prox is not None:
            return None
    return low[side.instances], high[side.instances], simplex


def _taken_apart(prox: Any) -> tuple[L1 | None, Any]:
    return (prox, prox.within) if type(prox) is L1 else (None, prox)


def _rows(
    like: Tensor,
    members: Tensor,
    offsets: Any,
    low: Any,
    high: Any,
    squared: bool = False,
    is_kept: bool = True,
) -> RowSet:
    """Return one row for each row of `members`, which sums those entries of x."""
    matrix = like.new_zeros(len(members), like.shape[1]).scatter_(1, members.to(like.device), 1.0)
    zeros = like.new_zeros(len(like), len(members))
    flags = [zeros.bool() | flag for flag in (squared, is_kept)]
    matrix = matrix.expand(len(like), -1, -1)
    return RowSet(matrix, zeros + offsets, flags[0], flags[1], zeros + low, zeros + high)


def _as_the_prox_sees(block: Block, like: Tensor) -> Tensor:
    point = like.new_zeros(()).expand(block.start.shape)
    return point if block.batched else point[0]


def _entries(block: Block, operand: Operand, like: Tensor) -> Tensor:
    point = _as_the_prox_sees(block, like)
    return (point + operand.tensor.to(like)).reshape(len(like), -1)


def _per_vector(block: Block, operand: Operand, dim: int | None, like: Tensor) -> Tensor:
    point = _as_the_prox_sees(block, like)
    return (along(point, dim)[..., :1] + operand.like(point, dim)).reshape(len(like), -1)


def _vectors(block: Block, prox: Any) -> Tensor:
    """Return the real entries of each vector that the prox acts on."""
    ids = torch.arange(block.shape.numel()).view(block.shape)
    ids = along(ids[None] if block.batched else ids, prox.dim)
    ids = ids.reshape(-1, ids.shape[-1])
    return torch.cat([2 * ids, 2 * ids + 1], 1) if block.start.is_complex() else ids
