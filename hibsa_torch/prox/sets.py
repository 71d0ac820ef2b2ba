"""Boxes and balls."""

import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalar
from .base import Prox
from .operand import Operand, along


class Box(Prox):
    """The set low <= x <= high. Bounds are numbers or tensors; None or inf leaves a side open.

    >>> Box(0, 1)(torch.tensor([-1.0, 0.5, 2.0]))
    tensor([0.0000, 0.5000, 1.0000])
    """

    def __init__(self, low: Any = None, high: Any = None) -> None:
        self.low = Operand("low", -math.inf if low is None else low, bound=True)
        self.high = Operand("high", math.inf if high is None else high, bound=True)
        low, high = self.low.number, self.high.number
        if low is None or high is None:
            lows, highs = torch.broadcast_tensors(self.low.tensor, self.high.tensor)
            tightest = (lows - highs).flatten().argmax()
            low, high = lows.flatten()[tightest].item(), highs.flatten()[tightest].item()
        if not high - low >= 0:
            raise ValueError(f"the box is empty: low={low}, high={high}")

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        low: Any = self.low.like(point)
        high: Any = self.high.like(point)
        if isinstance(low, Tensor) == isinstance(high, Tensor):
            return point.clamp(low, high)
        return point.clamp(min=low).clamp(max=high)

    def _solve_many(self, points: list[Tensor], step: Scalar) -> list[Tensor] | None:
        if self.low.number is None or self.high.number is None:
            return None
        raised = torch._foreach_clamp_min(points, self.low.number)
        return list(torch._foreach_clamp_max(raised, self.high.number))

    def _couples_first(self, point: Tensor) -> bool:
        return False


class NonNegative(Box):
    """The set x >= 0, where the multipliers of inequality constraints live."""

    def __init__(self) -> None:
        super().__init__(0.0, None)

    def __repr__(self) -> str:
        return "NonNegative()"


class Ball(Prox):
    """The set |x| <= radius, real or complex. A tensor gives each vector its own radius.

    >>> Ball(1)(torch.tensor([3.0, 4.0]))
    tensor([0.6000, 0.8000])
    """

    _takes_complex = True

    def __init__(self, radius: Any = 1.0, *, dim: int | None = -1) -> None:
        self.radius = Operand("radius", radius, per_vector=True)
        self.dim = dim

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        vectors = along(point, self.dim)
        factor = capped_ratio(self.radius.like(point, self.dim), lengths(vectors))
        return self._restore(vectors * factor, point)


def lengths(vectors: Tensor) -> Tensor:
    if vectors.is_complex():  # the real view is several times faster than the complex norm
        vectors = torch.view_as_real(vectors.resolve_conj()).flatten(-2)
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def capped_ratio(limit: Scalar, length: Tensor) -> Tensor:
    """Return min(1, limit / length), finite in value and derivative when both are zero."""
    inside = length <= limit
    return (limit / length.masked_fill(inside, 1)).masked_fill(inside, 1)
