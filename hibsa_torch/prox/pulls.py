"""The simplex with the penalty (weight / 2) * D(y || prior) of the paper's problem (4)."""

import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalar
from .base import Prox
from .operand import Operand, along
from .simplex import onto_simplex


class _Pull(Prox):
    is_set = False

    def __init__(self, weight: Any, prior: Any = None, *, dim: int | None = -1) -> None:
        self.weight = Operand("weight", weight, per_vector=True)
        self.prior = None if prior is None else Operand("prior", prior)
        self.dim = dim
        if self.prior is not None:
            sums = along(self.prior.tensor, dim if self.prior.tensor.ndim > 1 else -1).sum(-1)
            worst = sums.flatten()[(sums - 1).abs().argmax()].item()
            if abs(worst - 1) > 1e-5:
                raise ValueError(f"prior must sum to 1, got a sum of {worst:g}")

    def penalty(self, point: Tensor) -> Tensor:
        terms = self._distance(along(point, self.dim), self._prior_like(point))
        return self._restore(self.weight.like(point, self.dim) / 2 * terms, point)

    def _solve(self, point: Tensor, step: Scalar) -> Tensor:
        strength = self._step_along(step, point) * self.weight.like(point, self.dim)
        pulled = self._pull(along(point, self.dim), self._prior_like(point), strength)
        return self._restore(pulled, point)

    def _prior_like(self, point: Tensor) -> Tensor:
        vectors = along(point, self.dim)
        prior = 1 / vectors.shape[-1] if self.prior is None else self.prior.like(point, self.dim)
        return torch.zeros_like(vectors) + prior

    def _distance(self, vectors: Tensor, prior: Tensor) -> Tensor:
        raise NotImplementedError

    def _pull(self, vectors: Tensor, prior: Tensor, strength: Scalar) -> Tensor:
        raise NotImplementedError


class SquaredPull(_Pull):
    """The simplex with the penalty (weight / 2) * |y - prior|^2. The default prior is uniform.

    >>> SquaredPull(1.0)(torch.tensor([1.0, 0.0]), step=1.0)
    tensor([0.7500, 0.2500])
    """

    def _distance(self, vectors: Tensor, prior: Tensor) -> Tensor:
        return (vectors - prior).square()

    def _pull(self, vectors: Tensor, prior: Tensor, strength: Scalar) -> Tensor:
        return onto_simplex((vectors + strength * prior) / (1 + strength))


class KLPull(_Pull):
    """The simplex with the penalty (weight / 2) * KL(y || prior). The default prior is uniform.

    The prox has no closed form. Newton's method finds it to rounding error, which takes a few
    hundred small tensor ops.
    """

    def __init__(self, weight: Any, prior: Any = None, *, dim: int | None = -1) -> None:
        super().__init__(weight, prior, dim=dim)
        if self.prior is not None and (self.prior.tensor == 0).any():
            raise ValueError("prior must be positive for the KL divergence, got an entry of 0")

    def _distance(self, vectors: Tensor, prior: Tensor) -> Tensor:
        return torch.xlogy(vectors, vectors / prior)

    def _pull(self, vectors: Tensor, prior: Tensor, strength: Scalar) -> Tensor:
        # With a = strength / 2, the solution has y + a log(y / prior) = v - shift. The sum of y is
        # convex and falling in the shift, so Newton from a sum above 1 never overshoots.
        eps = torch.finfo(vectors.dtype).eps
        a = (torch.zeros_like(vectors[..., :1]) + strength / 2).clamp(min=eps * eps)
        tilted = vectors + a * prior.log()
        tilted = tilted - tilted.amax(-1, keepdim=True)
        shift = torch.full_like(a, -1)
        free_to_read = vectors.is_cpu and not torch.compiler.is_compiling()
        settled = False
        for _ in range(12 + 2 * math.ceil(math.log2(vectors.shape[-1]))):
            y = a * _wright_omega((tilted - shift) / a - a.log())
            total = y.sum(-1, keepdim=True)
            if settled:
                break
            shift = shift + (total - 1) / (y / (y + a)).sum(-1, keepdim=True)
            settled = free_to_read and not ((total - 1).abs() > 64 * eps).any()
        return y / total


def _wright_omega(z: Tensor) -> Tensor:
    """Solve w + log(w) = z, by Newton from Winitzki's 2% approximation."""
    z = z.clamp(min=0.75 * math.log(torch.finfo(z.dtype).tiny))
    soft = torch.nn.functional.softplus(z)
    w = soft * (1 - soft.log1p() / (2 + soft))
    for _ in range(3):
        w = w / (1 + w) * (1 + z - w.log())
    return w
