"""The solvers hold every quantity with one row for each unfinished instance."""

import copy

import torch
from torch import Tensor
from typing_extensions import Self

from .._tensors import per_instance


class Rows:
    """An object all of whose tensor attributes have one row for each instance."""

    def keep(self, rows: Tensor) -> Self:
        """Return a copy with only these rows, in it and in the Rows that it holds."""
        kept = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(kept, name, value.index_select(0, rows))
            elif isinstance(value, Rows):
                setattr(kept, name, value.keep(rows))
        return kept

    def where(self, mask: Tensor, other: Self) -> Self:
        """Return this object's rows where `mask` holds, and the other's elsewhere."""
        if mask.all():
            return self
        merged = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(merged, name, choose(mask, value, getattr(other, name)))
        return merged


def choose(mask: Tensor, chosen: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(per_instance(mask, chosen), chosen, otherwise)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(vectors.unsqueeze(1), matrices.mT).squeeze(1)


def jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    """Return each row's Jacobian, of shape (rows, outputs, inputs)."""
    rows, size = outputs.shape
    if not outputs.requires_grad:
        return inputs.new_zeros(rows, size, inputs.shape[1])
    units = torch.eye(size, dtype=outputs.dtype, device=outputs.device)[:, None].expand(
        -1, rows, -1
    )

    def pull_back(cotangent: Tensor, batched: bool) -> Tensor:
        (gradient,) = torch.autograd.grad(
            outputs,
            inputs,
            cotangent,
            retain_graph=True,
            is_grads_batched=batched,
            allow_unused=True,
        )
        return (
            inputs.new_zeros(*cotangent.shape[:-1], inputs.shape[1])
            if gradient is None
            else gradient
        )

    try:
        return pull_back(units, True).transpose(0, 1).contiguous()
    except RuntimeError:  # a backward function that cannot be vectorised
        return torch.stack([pull_back(unit, False) for unit in units], 1)
