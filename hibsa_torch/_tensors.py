"""Small tensor helpers that the whole package shares."""

from typing import Any

import torch
from torch import Tensor

Scalar = float | Tensor
"""A step length or weight: a number, or a tensor that broadcasts against the point."""

_HALF = (torch.float16, torch.bfloat16)


def widen(tensor: Tensor) -> Tensor:
    """Return half-precision tensors in float32 and all others as they are."""
    return tensor.float() if tensor.dtype in _HALF else tensor


def as_array(value: Any) -> Any:
    """Return a NumPy copy that torch can take: in native byte order, with positive strides."""
    array = value.__array__()
    return array.astype(array.dtype.newbyteorder("="), order="C")


def to_tensor(value: Any, device: str | None = None) -> Tensor:
    """Convert without losing precision: Python floats become float64."""
    if isinstance(value, Tensor):
        return value
    if hasattr(value, "__array__"):
        return torch.as_tensor(as_array(value), device=device)
    is_complex = torch.as_tensor(value, device=device).is_complex()
    return torch.as_tensor(
        value, dtype=torch.cdouble if is_complex else torch.double, device=device
    )


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)


def squared_norms(tensors: list[Tensor], batch_dims: int = 0) -> Tensor:
    """Sum |entry|^2 over all the tensors, keeping the first `batch_dims` dimensions."""
    sums = [
        widen(tensor).abs().square().reshape(*tensor.shape[:batch_dims], -1).sum(-1)
        for tensor in tensors
    ]
    return torch.stack([total.to(sums[0].device) for total in sums]).sum(0)


def per_instance(values: Tensor, like: Tensor) -> Tensor:
    """Append unit dimensions, so that one value per instance broadcasts against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
