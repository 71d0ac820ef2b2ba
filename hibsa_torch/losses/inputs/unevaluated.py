"""Keeping a constraint or group that a batch cannot evaluate out of x's gradient.

Its weight is zero, but zero times the 0 / 0 of an empty mean is NaN. Autograd hooks remove that NaN
before it meets the gradients of the rest.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .grouping import NO_SAMPLES, SOME_SAMPLES

# Prefixes of the backward nodes of ops that sum samples up, or that pick some of them.
_REDUCTIONS = ("Sum", "Nansum", "Mean", "Dot", "Mv", "Mm", "Var", "Std", "Index", "Scatter")
# Those of a model's last layer, where the losses' own ops have ended.
_LAYERS = ("Addmm", "Mm", "Mv", "Bmm", "Linear", "Convolution", "Embedding", "torch::")
# Constraints are a few scalar ops away from their sums. A longer walk would enter the model.
_MOST_NODES = 64


def shield(parts: list[Tensor], complete: Tensor) -> None:
    """Unless `complete` holds, zero the non-finite gradients that reach the sums behind `parts`."""
    for node in _nodes_up_to(_REDUCTIONS, parts, _MOST_NODES * len(parts)):
        if node.name().startswith(_REDUCTIONS):
            node.register_prehook(partial(_cleaned, complete))


def finite_groups(sums: Tensor, counts: Tensor, per_sample: bool) -> tuple[Tensor, Tensor, Any]:
    """Return the sums and counts with non-finite groups absent, and those groups or None.

    If several are bad and none is good, the model is at fault, and its gradient shows that.
    """
    eager = not torch.compiler.is_compiling()
    if eager and type(sums) is Tensor and sums.is_cpu and math.isfinite(_total(sums)):
        return sums, counts, None
    bad = ~(sums.detach().abs() < torch.inf)
    counts = counts.masked_fill(bad, NO_SAMPLES)
    # On another device the hooks would copy every logit's gradient in every step.
    if eager and (sums.is_cpu or not per_sample):
        _shield_losses(sums, ~bad.any() | has_failed(bad, counts))
    return sums.masked_fill(bad, 0), counts, bad


def _total(values: Tensor) -> float:
    return sum(values.tolist()) if values.shape[0] < 100 else values.sum().item()


def has_failed(bad: Tensor, counts: Tensor) -> Tensor:
    return (bad.sum() > 1) & (counts.amax() < SOME_SAMPLES)


def _shield_losses(sums: Tensor, complete: Tensor) -> None:
    """Do `shield` for every op down to the last layer, as missing targets make NaNs there too."""
    for node in _nodes_up_to(_LAYERS, [sums], _MOST_NODES * len(sums)):
        if not node.name().startswith(_LAYERS):
            node.register_hook(lambda gradients, _: _cleaned(complete, gradients))


def _nodes_up_to(last: tuple[str, ...], parts: list[Tensor], most: int) -> Iterator[Any]:
    nodes = deque(part.grad_fn for part in parts if part.grad_fn is not None)
    visited: set[Any] = set(nodes)
    for _ in range(most):
        if not nodes:
            return
        yield (node := nodes.popleft())
        for earlier, _ in () if node.name().startswith(last) else node.next_functions:
            if earlier is not None and earlier not in visited:
                visited.add(earlier)
                nodes.append(earlier)


def _cleaned(complete: Tensor, gradients: tuple[Any, ...]) -> tuple[Any, ...]:
    def clean(gradient: Tensor) -> Tensor:
        if gradient.device != complete.device:  # an infinity there is an overflow, and must show
            return gradient.masked_fill(gradient.isnan(), 0)
        return torch.where(complete, gradient, gradient.nan_to_num(0, 0, 0))

    return tuple(gradient if gradient is None else clean(gradient) for gradient in gradients)
