"""The `data` argument, whose rows follow the unfinished instances."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, is_tensor

from ..._tensors import to_tensor, widen
from ..rows import Rows


class Data(Rows):
    """Per-instance data: a tensor, or a tuple, list or dict of tensors."""

    def __init__(self, given: Any, instances: int | None, device: torch.device) -> None:
        self.given, self._device = given, device
        if instances is not None:
            self.given = _map(given, lambda part: _checked_data(part, instances).to(device))
        if any(_usable(part, device) is not part for part in tensors_in(self.given)):
            self.given = _map(self.given, lambda p: _usable(p, device) if is_tensor(p) else p)

    def use_tensors(self) -> bool:
        """Turn NumPy arrays into tensors. Return whether there were any."""
        arrays: list[Any] = []

        def converted(part: Any) -> Any:
            if isinstance(part, Tensor) or not hasattr(part, "__array__"):
                return part
            arrays.append(part)
            return to_tensor(part).to(self._device)

        given = _map(self.given, converted)
        self.given = given if arrays else self.given
        return bool(arrays)

    def keep(self, rows: Tensor) -> "Data":
        return Data(_map(self.given, lambda part: part[rows]), None, self._device)


def tensors_in(data: Any) -> list[Tensor]:
    if isinstance(data, Mapping | list | tuple):
        parts = data.values() if isinstance(data, Mapping) else data
        return [tensor for part in parts for tensor in tensors_in(part)]
    return [data] if is_tensor(data) else []


def _map(data: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(data, Mapping):
        return {key: _map(part, function) for key, part in data.items()}
    if isinstance(data, list | tuple):
        parts = [_map(part, function) for part in data]
        rebuild: Any = getattr(data, "_make", type(data))  # named tuples have _make
        return rebuild(parts)
    return function(data)


def _usable(part: Tensor, device: torch.device) -> Tensor:
    """Data may come from a model under autocast or inference mode."""
    part = widen(part).to(device)
    return part.clone() if part.is_inference() else part


def _checked_data(given: Any, instances: int) -> Tensor:
    part = to_tensor(given)
    if part.shape[:1] != (instances,):
        raise ValueError(
            f"each tensor in data needs a first dimension of {instances} instances, "
            f"got shape {tuple(part.shape)}"
        )
    return part
