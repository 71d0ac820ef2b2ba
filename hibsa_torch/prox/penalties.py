"""Sparsity penalties, alone or within a set for which the joint prox is known exactly."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalar
from .base import Prox
from .operand import Operand, along
from .sets import Ball, Box, NonNegative, capped_ratio, lengths
from .simplex import Budget, CappedSimplex, Simplex

_NON_NEGATIVE_SUMS = (Simplex, CappedSimplex, Budget)


class _Penalty(Prox):
    is_set = False
    _takes_complex = True
    within: Prox | None

    def _check(self, point: Tensor) -> None:
        super()._check(point)
        if self.within is not None:
            self.within._check(point)

    def _varies_along_first(self, point: Tensor) -> bool:
        inner = self.within is not None and self.within._varies_along_first(point)
        return inner or super()._varies_along_first(point)

    def _project(self, point: Tensor) -> Tensor:
        return point if self.within is None else self.within(point)

    def _refuse(self, within: Any, allowed: str) -> ValueError:
        return ValueError(
            f"{type(self).__name__} within {within!r} has no exact prox here; "
            f"within may be {allowed}"
        )


class L1(_Penalty):
    """The penalty sum(weight * |x|), real or complex (by modulus).

    `within` adds a set: a Box, Ball, Budget, Simplex or CappedSimplex.

    >>> L1(0.5, within=Box(-1, 1))(torch.tensor([-3.0, 0.2, 1.0]), step=1.0)
    tensor([-1.0000,  0.0000,  0.5000])
    """

    def __init__(self, weight: Any = 1.0, *, within: Prox | None = None) -> None:
        if within is not None and not isinstance(within, (Box, Ball, *_NON_NEGATIVE_SUMS)):
            raise self._refuse(within, "a Box, Ball, Budget, Simplex or CappedSimplex")
        self.weight = Operand("weight", weight)
        self.within = within

    def penalty(self, point: Tensor) -> Tensor:
        return self.weight.like(point) * point.abs()

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        threshold = step * self.weight.like(point)
        if isinstance(self.within, _NON_NEGATIVE_SUMS):
            return self.within(point - threshold)  # on x >= 0 the penalty is linear
        return self._project(point.sgn() * (point.abs() - threshold).relu())

    def _solve_many(self, points: list[Tensor], step: Scalar) -> list[Tensor] | None:
        if self.weight.number is None or isinstance(step, Tensor):
            return None
        if any(point.is_complex() for point in points):
            return None
        threshold = step * self.weight.number
        cut = torch._foreach_clamp_max(torch._foreach_clamp_min(points, -threshold), threshold)
        shrunk = list(torch._foreach_sub(points, cut))
        return shrunk if self.within is None else self.within._solve_many(shrunk, step)

    def _couples_first(self, point: Tensor) -> bool:
        return self.within is not None and self.within._couples_first(point)


class GroupL2(_Penalty):
    """The penalty weight * |x|, summed over the vectors: it switches whole vectors off.

    `within` adds a set: NonNegative, or a Ball along the same dimension.

    >>> GroupL2(1.0)(torch.tensor([[3.0, 4.0], [0.3, 0.4]]), step=1.0)
    tensor([[2.4000, 3.2000],
            [0.0000, 0.0000]])
    """

    def __init__(
        self, weight: Any = 1.0, *, within: Prox | None = None, dim: int | None = -1
    ) -> None:
        same_ball = isinstance(within, Ball) and within.dim == dim
        if not (within is None or same_ball or isinstance(within, NonNegative)):
            raise self._refuse(within, f"NonNegative or a Ball with dim={dim}")
        self.weight = Operand("weight", weight, per_vector=True)
        self.within = within
        self.dim = dim

    def penalty(self, point: Tensor) -> Tensor:
        vectors = along(point, self.dim)
        share = self.weight.like(point, self.dim) * lengths(vectors) / vectors.shape[-1]
        return self._restore(share.expand(vectors.shape), point)

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        # Clipping must come before the shrinkage, and a ball's scaling after it.
        if isinstance(self.within, NonNegative):
            point = self.within(point)
        vectors = along(point, self.dim)
        threshold = self._step_along(step, point) * self.weight.like(point, self.dim)
        shrunk = vectors * (1 - capped_ratio(threshold, lengths(vectors)))
        return self._project(self._restore(shrunk, point))
