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


def joined(parts: list[Tensor]) -> Tensor:
    """Put each instance's parts end to end. A single part is not copied."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=-1)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return torch.bmm(vectors.unsqueeze(1), matrices.mT).squeeze(1)
