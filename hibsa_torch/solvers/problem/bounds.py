"""Bounds in each of the forms that SciPy's `minimize` takes."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._tensors import to_tensor
from ...prox import Box


class Bounds:
    """Lower and upper bounds: for all variables, or for each in the order of the start."""

    def __init__(self, given: Any) -> None:
        if hasattr(given, "lb"):
            self.low, self.high = (_limits(limits, 0) for limits in (given.lb, given.ub))
            return
        pairs = list(given.tolist() if hasattr(given, "tolist") else given)
        pairs = [pairs] if len(pairs) == 2 and all(map(_is_limit, pairs)) else pairs
        if not pairs or any(_is_limit(pair) or len(pair) != 2 for pair in pairs):
            raise ValueError(
                f"bounds must be one (low, high) pair, or one for each variable, got {given!r}; "
                "for two arrays use prox=Box(low, high)"
            )
        self.low = _limits([pair[0] for pair in pairs], -math.inf)
        self.high = _limits([pair[1] for pair in pairs], math.inf)

    def boxes(self, shapes: list[torch.Size]) -> list[Box]:
        """Return a box for each block. Bounds that are not one for each variable must broadcast."""
        sizes = [shape.numel() for shape in shapes]

        def shared_out(limits: Tensor) -> list[Any]:
            if limits.numel() == 1:
                return [limits.reshape(())] * len(shapes)
            if limits.shape != (sum(sizes),):
                return [limits] * len(shapes)
            return [part.view(s) for part, s in zip(limits.split(sizes), shapes, strict=True)]

        return list(map(Box, shared_out(self.low), shared_out(self.high)))


def prox_from(prox: Any, bounds: Any) -> Any:
    """Return the prox, or the bounds if there are any. A dict has bounds for named blocks."""
    if bounds is not None and prox is not None:
        raise ValueError("pass either prox or bounds; the other limits can be inequalities")
    if isinstance(bounds, Mapping):
        return {name: Box(*pair) for name, pair in bounds.items()}
    if bounds is None and not hasattr(prox, "lb"):
        return prox
    return Bounds(prox if bounds is None else bounds)


def _is_limit(item: Any) -> bool:
    return not hasattr(item, "__len__") or math.prod(getattr(item, "shape", (2,))) == 1


def _limits(given: Any, open_side: float) -> Tensor:
    if not isinstance(given, list):
        return to_tensor(given, "cpu").double()
    if any(getattr(limit, "requires_grad", False) for limit in given):
        return torch.stack([to_tensor(open_side if b is None else b).reshape(()) for b in given])
    numbers = [b.item() if hasattr(b, "item") else open_side if b is None else b for b in given]
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")
