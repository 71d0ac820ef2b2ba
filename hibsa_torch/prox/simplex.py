"""Sets that fix or bound a sum of non-negative entries. Each projection is one sort."""

import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalar, is_short_on_host
from .base import Prox
from .operand import Operand, along


class Simplex(Prox):
    """The set y >= 0 with sum(y) = total.

    >>> Simplex()(torch.tensor([1.0, 0.5, -1.0]))
    tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(self, total: Any = 1.0, *, dim: int | None = -1) -> None:
        self.total = Operand("total", total, per_vector=True)
        self.dim = dim

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        total = self.total.like(point, self.dim)
        is_plain = not (torch.compiler.is_compiling() or point.requires_grad)
        if is_plain and isinstance(total, float) and is_short_on_host(point) and len(point):
            return _onto_simplex_on_host(point, total)
        return self._restore(onto_simplex(along(point, self.dim), total), point)

    def _check(self, point: Tensor) -> None:
        super()._check(point)
        if along(point, self.dim).shape[-1] == 0:
            raise ValueError(f"the simplex is empty for a point of shape {tuple(point.shape)}")


class Budget(Prox):
    """A power budget: x >= 0 with sum(x) <= total. A tensor gives each vector its own total.

    >>> Budget(1)(torch.tensor([[0.2, -0.3], [2.0, 1.5]]))
    tensor([[0.2000, 0.0000],
            [0.7500, 0.2500]])
    """

    def __init__(self, total: Any = 1.0, *, dim: int | None = -1) -> None:
        self.total = Operand("total", total, per_vector=True)
        self.dim = dim

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        vectors = along(point, self.dim)
        total: Any = self.total.like(point, self.dim)
        clipped = vectors.clamp(min=0)
        if vectors.shape[-1] == 1:
            return self._restore(clipped.clamp(max=total), point)
        within = clipped.sum(-1, keepdim=True) <= total
        return self._restore(torch.where(within, clipped, onto_simplex(vectors, total)), point)


class CappedSimplex(Prox):
    """The set 0 <= y <= cap with sum(y) = 1.

    With n equally likely groups, cap = 1 / (alpha * n) makes the maximum over y the CVaR at
    level alpha: the mean of the worst alpha * n losses.

    >>> CappedSimplex(0.5)(torch.tensor([3.0, 0.2, 0.0]))
    tensor([0.5000, 0.3500, 0.1500])
    """

    def __init__(self, cap: Any, *, dim: int | None = -1) -> None:
        self.cap = Operand("cap", cap)
        self.dim = dim
        self._non_empty_for: set[tuple[int, ...]] = set()

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        self._check(point)
        vectors = along(point, self.dim)
        cap: Any = self.cap.like(point, self.dim)
        if isinstance(cap, float):
            # Entries near the threshold must be near zero, or rounding swamps the cap.
            rank = min(vectors.shape[-1], int(1 / cap) + 1)
            vectors = vectors - vectors.detach().kthvalue(vectors.shape[-1] + 1 - rank, -1, True)[0]
        else:
            ordered, order = vectors.detach().sort(-1, descending=True)
            full = (cap.gather(-1, order).cumsum(-1)[..., :-1] <= 1).sum(-1, keepdim=True)
            vectors = vectors - ordered.gather(-1, full)
        vectors = vectors.clamp(-2, 2)
        # As the threshold falls, an entry starts to grow at one knot and stops at another.
        knots, order = torch.cat([vectors, vectors - cap], -1).sort(-1, descending=True)
        growing = torch.where(order < vectors.shape[-1], 1, -1).cumsum(-1)
        gains = growing[..., :-1] * -knots.diff(dim=-1)
        mass = torch.nn.functional.pad(gains.cumsum(-1), (1, 0))
        last = ((mass <= 1).sum(-1, keepdim=True) - 1).clamp(min=0)
        missing = (1 - mass.gather(-1, last)) / growing.gather(-1, last).clamp(min=1)
        threshold = knots.gather(-1, last) - missing
        return self._restore((vectors - threshold).clamp(min=0).clamp(max=cap), point)

    def _check(self, point: Tensor) -> None:
        if tuple(point.shape) in self._non_empty_for:
            return
        super()._check(point)
        if self.cap.number is not None:
            room = self.cap.number * along(point, self.dim).shape[-1]
        else:
            room = along(self.cap.tensor.expand(point.shape), self.dim).sum(-1).min().item()
        if room < 1 - 1e-6:
            raise ValueError(f"the capped simplex is empty: the caps sum to {room:g}, below 1")
        self._non_empty_for.add(tuple(point.shape))


def onto_simplex(vectors: Tensor, total: Scalar = 1.0) -> Tensor:
    """Project along the last dimension."""
    # Without the shift, large entries would round the total away.
    shifted = vectors - vectors.amax(-1, keepdim=True)
    ranks = torch.arange(1, vectors.shape[-1] + 1, dtype=vectors.dtype, device=vectors.device)
    excess = shifted.sort(-1, descending=True).values.cumsum(-1) - total
    # max, not amax: on a tie the derivative must follow one active set, not an average.
    threshold = (excess / ranks).max(-1, keepdim=True).values
    return (shifted - threshold).relu()


def _onto_simplex_on_host(vector: Tensor, total: float) -> Tensor:
    """The same in Python floats: for a few group weights, ten tensor ops cost five times more."""
    try:
        entries = vector.tolist()
    except RuntimeError:  # inside vmap there are no values to read
        return onto_simplex(vector, total)
    if not math.isfinite(sum(entries)):
        return onto_simplex(vector, total)
    top = max(entries)
    excess, threshold = -total, -math.inf
    for rank, entry in enumerate(sorted(entries, reverse=True), 1):
        excess += entry - top
        threshold = max(threshold, excess / rank)
    return vector.new_tensor([max(entry - top - threshold, 0.0) for entry in entries])
