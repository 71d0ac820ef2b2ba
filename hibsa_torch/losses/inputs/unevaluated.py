"""Keeping a constraint that a batch cannot evaluate out of x's gradient.

Its weight is zero, but zero times the 0 / 0 of an empty mean is NaN. The NaN arises between the
constraint and the sums over samples that it was made from, so it is removed at those sums.
"""

from collections import deque
from functools import partial
from typing import Any

import torch
from torch import Tensor

# Prefixes of the backward nodes of ops that sum samples up, or that pick some of them.
_REDUCTIONS = ("Sum", "Nansum", "Mean", "Dot", "Mv", "Mm", "Var", "Std", "Index", "Scatter")
# Constraints are a few scalar ops away from their sums. A longer walk would enter the model.
_MOST_NODES = 64


def shield(parts: list[Tensor], complete: Tensor) -> None:
    """Unless `complete` holds, zero the non-finite gradients that reach the sums behind `parts`."""
    nodes = deque(part.grad_fn for part in parts if part.grad_fn is not None)
    visited: set[Any] = set(nodes)
    for _ in range(_MOST_NODES * len(parts)):
        if not nodes:
            return
        node = nodes.popleft()
        if node.name().startswith(_REDUCTIONS):
            node.register_prehook(partial(_cleaned, complete))
            continue
        for earlier, _ in node.next_functions:
            if earlier is not None and earlier not in visited:
                visited.add(earlier)
                nodes.append(earlier)


def _cleaned(complete: Tensor, gradients: tuple[Any, ...]) -> tuple[Any, ...]:
    def clean(gradient: Tensor) -> Tensor:
        if gradient.device != complete.device:  # an infinity there is an overflow, and must show
            return gradient.masked_fill(gradient.isnan(), 0)
        return torch.where(complete, gradient, gradient.nan_to_num(0, 0, 0))

    return tuple(gradient if gradient is None else clean(gradient) for gradient in gradients)
