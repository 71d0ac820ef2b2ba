"""A prox's numeric argument, which follows the point's device and dtype."""

import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalar, broadcasts_to, moved, to_tensor


class Operand:
    """A number or tensor, checked once and copied to each device once.

    With `per_vector` it has one value for each vector that the prox acts on, as a radius has.
    Otherwise it has one for each entry, as a bound has. A `bound` may be negative or infinite.
    """

    was_detached = False

    def __init__(
        self, name: str, value: Any, *, per_vector: bool = False, bound: bool = False
    ) -> None:
        self.name = name
        self.number: float | None = None
        self.was_detached = getattr(value, "requires_grad", False)
        # A number is checked without tensor ops, so a prox can be built on meta or fake devices.
        if isinstance(value, int | float):
            self.number = float(value)
            self.tensor = torch.tensor(value, dtype=torch.float64, device="cpu")
            wrong = [self.number] if _is_wrong(self.number, bound) else []
        else:
            tensor = to_tensor(value, "cpu").detach()
            if tensor.is_meta:
                raise ValueError(f"{name} is on the meta device; pass a list or a CPU tensor")
            if tensor.is_complex():
                raise ValueError(f"{name} must be real, got {tensor.dtype}")
            self.tensor = tensor.to("cpu", torch.float64, copy=True)
            self.number = self.tensor.item() if tensor.ndim == 0 else None
            wrong = self.tensor[_is_wrong(self.tensor, bound)].tolist()
        if wrong:
            rule = "not be NaN" if bound else "be finite and non-negative"
            raise ValueError(f"{name} must {rule}, got {wrong[0]}")
        self._per_vector = per_vector
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, point: Tensor, dim: int | None = -1) -> Scalar:
        """Return the value ready to broadcast against `point` with `dim` moved last."""
        if self.number is not None:
            return self.number
        key = (point.device, point.real.dtype)
        if key not in self._copies:
            self._copies[key] = moved(self.tensor, *key)
        value = self._copies[key]
        target = list(point.shape)
        if self._per_vector and dim is None:
            target = [1] * point.ndim
        elif self._per_vector and dim is not None:
            target[dim] = 1
            if value.ndim < point.ndim:
                value = value.expand((1,) * (point.ndim - 1 - value.ndim) + value.shape)
                value = value.unsqueeze(dim)
        if not broadcasts_to(value.shape, tuple(target)):
            raise ValueError(
                f"{self.name} has shape {tuple(self.tensor.shape)}, which does not fit "
                f"a point of shape {tuple(point.shape)}"
            )
        return along(value.expand(target), dim)

    def spans_first(self, point: Tensor) -> bool:
        least = point.ndim - 1 if self._per_vector else point.ndim
        return self.tensor.ndim >= max(least, 1) and len(self.tensor) > 1

    def __repr__(self) -> str:
        return f"<shape {tuple(self.tensor.shape)}>" if self.number is None else f"{self.number:g}"


def _is_wrong(value: Any, bound: bool) -> Any:
    is_nan = value != value
    return is_nan if bound else is_nan | (value < 0) | (value == math.inf)


def along(tensor: Tensor, dim: int | None) -> Tensor:
    """Move `dim` last; None makes the whole tensor one vector."""
    if dim is None or tensor.ndim == 0:
        return tensor.reshape(-1)
    return tensor if dim == -1 else tensor.movedim(dim, -1)
