"""Checking and converting the arrays that define a problem."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._checks import count
from .._tensors import broadcasts_to, to_tensor, widen

Built = TypeVar("Built")
_keeps_graph = ContextVar("keeps_graph", default=False)


def with_graph(build: Callable[..., Built], arguments: dict[str, Any]) -> Built:
    """Build a problem whose arrays are not detached from the given ones."""
    token = _keeps_graph.set(True)
    try:
        return build(**arguments)
    finally:
        _keeps_graph.reset(token)


def as_array(name: str, value: Any, *, complex_: bool = False) -> Tensor:
    """Return a finite floating-point copy. Integers and Python numbers become float64."""
    tensor = to_tensor(value)
    tensor = widen(tensor if _keeps_graph.get() else tensor.detach()).resolve_conj().clone()
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.double()
    if tensor.is_complex() and not complex_:
        raise ValueError(f"{name} must be real, got {tensor.dtype}")
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: it has shape {tuple(tensor.shape)}")
    if not tensor.sum().isfinite():  # much faster than looking at each entry
        require(name, tensor, tensor.isfinite(), "finite")
    return tensor


def require(name: str, tensor: Tensor, holds: Tensor, rule: str) -> None:
    if not holds.all():
        index = tuple((~holds).nonzero()[0].tolist())
        place = f" at index {index}" if index else ""
        raise ValueError(f"{name} must be {rule}, got {tensor[index].item()}{place}")


def expanded(
    name: str, value: Any, shape: tuple[int, ...], like: Tensor, *, zero_ok: bool = False
) -> Tensor:
    """Return a positive number or array, broadcast to `shape`, in the precision of `like`."""
    tensor = as_array(name, value)
    rule = "non-negative" if zero_ok else "positive"
    require(name, tensor, tensor >= 0 if zero_ok else tensor > 0, rule)
    given = tuple(tensor.shape)
    if not broadcasts_to(given, shape):
        tensor = tensor.squeeze()  # MATLAB has no scalars or vectors, only matrices
    if not broadcasts_to(tensor.shape, shape):
        flipped = tensor.ndim == 2 and broadcasts_to(tensor.T.shape, shape)
        hint = "; its axes look swapped, so pass its transpose" if flipped else ""
        raise ValueError(f"{name} has shape {given}, which does not fit {tuple(shape)}{hint}")
    return tensor.to(like.device, like.real.dtype).expand(shape)


def shaped_like(name: str, value: Any, like: Tensor) -> Tensor:
    """Check the shape but for axes of length 1, and take the dtype and device of `like`."""
    tensor = to_tensor(value)
    given, wanted = ([size for size in t.shape if size != 1] for t in (tensor, like))
    if given != wanted:
        swapped = sorted(given) == sorted(wanted)
        hint = "; its axes look swapped: instances come first, then users" if swapped else ""
        raise ValueError(
            f"{name} must have shape {tuple(like.shape)}, got {tuple(tensor.shape)}{hint}"
        )
    if tensor.is_complex() and not like.is_complex():
        raise ValueError(f"{name} must be real, got {tensor.dtype}")
    return tensor.to(like).reshape(like.shape)


class Draws:
    """Seeded float64 normal draws, with a leading dimension if `batch` is given."""

    def __init__(self, seed: int, batch: int | None) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self._batch = () if batch is None else (count("batch", batch),)

    def normal(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        shape = (*self._batch, *(count("a size", size) for size in shape))
        draws = torch.randn(shape, generator=self.generator, dtype=dtype, device="cpu")
        return draws.to(torch.get_default_device())

    def rayleigh_gains(self, *shape: int) -> Tensor:
        return self.normal(*shape, dtype=torch.complex128).abs().square()
