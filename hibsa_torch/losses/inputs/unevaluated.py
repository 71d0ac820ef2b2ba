"""Keeping a constraint or group that a batch cannot evaluate out of x's gradient.

Its weight is zero, but zero times the 0 / 0 of an empty mean is NaN. Autograd hooks remove that NaN
before it meets the gradients of the rest.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ..._tensors import is_on_host, is_short_on_host, nodes_behind
from .grouping import NO_SAMPLES, SOME_SAMPLES

# Prefixes of the backward nodes of ops that sum samples up, or that pick some of them.
_REDUCTIONS = ("Sum", "Nansum", "Mean", "Dot", "Mv", "Mm", "Var", "Std", "Index", "Scatter")
_COMPILED = "CompiledFunction"
# Those of a model's last layer, where the losses' own ops have ended. A softmax counts as one:
# it is not finite only if the model's output is not, and cleaning it would copy all the logits.
_LAYERS = (
    *("Addmm", "Mm", "Mv", "Bmm", "Linear", "Convolution", "Embedding", "LogSoftmax", "Native"),
    *("Cudnn", "torch::", _COMPILED),
)
# Those that only pass gradients on, and so make no NaN of their own.
_HARMLESS = (
    *("View", "UnsafeView", "Reshape", "Slice", "Select", "Squeeze", "Unsqueeze", "Expand"),
    *("Transpose", "Permute", "Clone", "ToCopy", "Cat", "Stack", "AddBackward", "SubBackward"),
    *("Neg", "Sum", "Mean", "IndexAdd", "IndexBackward", "Gather", "MaskedFill", "Where", "Nll"),
)
# Constraints are a few scalar ops away from their sums. A longer walk would enter the model.
_MOST_NODES = 64


def shield(parts: list[Tensor], complete: Tensor) -> None:
    """Unless `complete` holds, zero the non-finite gradients that reach the sums behind `parts`."""
    for node in _nodes_up_to(_REDUCTIONS, parts, _MOST_NODES * len(parts)):
        if node.name().startswith(_REDUCTIONS):
            node.register_prehook(partial(_cleaned, complete))


def finite_groups(sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, Any, Any]:
    """Return the sums and counts with non-finite groups absent, those groups, and a failure flag.

    The last two are None if all groups are known to be finite. The flag says that x's gradient is
    not to be trusted, which the loss must show. If several groups are bad and none is good, the
    model is at fault. And no hook reaches into a compiled graph.
    """
    eager = not torch.compiler.is_compiling()
    if eager and is_on_host(sums) and math.isfinite(_total(sums)):
        return sums, counts, None, None
    bad = ~(sums.detach().abs() < torch.inf)
    counts, number = counts.masked_fill(bad, NO_SAMPLES), bad.sum()
    # Missing targets make NaNs in the losses' own ops too, down to the last layer.
    nodes = list(_nodes_up_to(_LAYERS, [sums], _MOST_NODES * len(sums))) if eager else []
    exposed = [node for node in nodes if not node.name().startswith(_LAYERS + _HARMLESS)]
    if not eager or (not exposed and any(node.name().startswith(_COMPILED) for node in nodes)):
        return sums.masked_fill(bad, 0), counts, bad, number > 0
    failed = (number > 1) & (counts.amax() < SOME_SAMPLES)
    complete = (number == 0) | failed if exposed else failed
    for node in exposed:
        node.register_hook(lambda gradients, _: _cleaned(complete, gradients))
    return sums.masked_fill(bad, 0), counts, bad, failed


def _total(values: Tensor) -> float:
    return sum(values.tolist()) if is_short_on_host(values) else values.sum().item()


def _nodes_up_to(last: tuple[str, ...], parts: list[Tensor], most: int) -> Iterator[Any]:
    return islice(nodes_behind(*parts, is_last=lambda node: node.name().startswith(last)), most)


def _cleaned(complete: Tensor, gradients: tuple[Any, ...]) -> tuple[Any, ...]:
    def clean(gradient: Tensor) -> Tensor:
        if gradient.is_sparse or complete.is_meta:  # a flag on meta has no value to move
            return gradient
        return torch.where(complete.to(gradient.device), gradient, gradient.nan_to_num(0, 0, 0))

    return tuple(gradient if gradient is None else clean(gradient) for gradient in gradients)
