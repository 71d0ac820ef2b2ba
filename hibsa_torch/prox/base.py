"""The interface that the built-in proxes share."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import non_negative
from .._plain_parts import PlainParts
from .._tensors import Scalar, widen
from .operand import Operand, along

ProxLike = Callable[[Tensor, Any], Tensor]


class Prox(PlainParts):
    """Base class of the built-in proxes. For one of your own, a plain function is enough.

    Attributes:
        is_set: whether this is a projection, with no penalty.
        dim: the dimension it acts along, or None for the whole tensor.
    """

    is_set = True
    dim: int | None = -1
    _takes_complex = False
    _part_kinds: ClassVar[dict[str, Any]] = {"operand": Operand}

    def __call__(self, point: Tensor, step: Scalar = 1.0) -> Tensor:
        """Return the prox of `point`, which is left as it is."""
        if not point.is_floating_point():
            self._check_dtype(point)
        if not self.is_set and not isinstance(step, Tensor):
            non_negative("step", step)
        wide = widen(point)
        result = self._solve(wide, step)
        return result if wide is point else result.to(point.dtype)

    def penalty(self, point: Tensor) -> Tensor:
        """Return the terms of h(point), in the point's shape; the set adds nothing."""
        return torch.zeros_like(point.real)

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        raise NotImplementedError

    def _solve_many(self, points: list[Tensor], step: Scalar) -> list[Tensor] | None:
        """Treat all points in a fixed number of ops, or return None if that cannot be done."""
        return None

    def _check(self, point: Tensor) -> None:
        """Raise if this prox cannot act on a tensor like `point`. Reads no values."""
        self._check_dtype(point)
        if self.dim is not None and not -max(point.ndim, 1) <= self.dim < max(point.ndim, 1):
            raise ValueError(f"{self!r} has dim={self.dim}, but the point has {point.ndim} dims")
        for operand in self._operands():
            operand.like(widen(point), self.dim)

    def _varies_along_first(self, point: Tensor) -> bool:
        """Whether an argument has a value for each index of the point's first dimension."""
        return any(operand.spans_first(point) for operand in self._operands())

    def _couples_first(self, point: Tensor) -> bool:
        """Whether entries with different first indices affect each other."""
        return self.dim is None or self.dim % point.ndim == 0

    def _operands(self) -> list[Operand]:
        return [value for value in vars(self).values() if isinstance(value, Operand)]

    def _check_dtype(self, point: Tensor) -> None:
        if not (point.is_floating_point() or (point.is_complex() and self._takes_complex)):
            kinds = "floating-point or complex" if self._takes_complex else "real floating-point"
            raise TypeError(f"{self!r} needs a {kinds} tensor, got {point.dtype}")

    def _step_along(self, step: Scalar, point: Tensor) -> Scalar:
        """Lay out a per-instance step like the vectors of `point`."""
        if not isinstance(step, Tensor) or step.ndim == 0:
            return step
        return along(step.expand(point.shape), self.dim)[..., :1]

    def _restore(self, vectors: Tensor, point: Tensor) -> Tensor:
        """Undo `along`."""
        if self.dim is None or point.ndim == 0:
            return vectors.reshape(point.shape)
        return vectors if self.dim == -1 else vectors.movedim(-1, self.dim)

    def __repr__(self) -> str:
        shown = (f"{k}={v!r}" for k, v in vars(self).items() if v is not None and k[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


def check_prox(name: str, prox: Any, points: list[Tensor]) -> None:
    """Raise unless `prox` is None or can act on tensors like `points`."""
    if prox is not None and (isinstance(prox, type) or not callable(prox)):
        raise TypeError(f"{name} must be a callable (point, step) -> point, got {prox!r}")
    if isinstance(prox, Prox):
        for point in points:
            prox._check(point)
