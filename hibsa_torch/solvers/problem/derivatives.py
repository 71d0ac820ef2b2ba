"""Jacobians of batched functions, in whichever mode takes fewer passes."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._tensors import nodes_behind
from ..rows import Rows, norm, times

# Passes are vectorised in chunks whose largest tensor has about this many entries. For more passes
# than the second number, a first one measures the tensors inside the function.
CHUNK_ENTRIES, UNMEASURED_PASSES = 2**22, 64
# Forward mode is got by differentiating a backward pass, which costs about this many passes more.
FORWARD_OVERHEAD = 16
# Vectorising costs about this many small passes.
FEW_PASSES = 2
# On a CPU, this many instances with this many entries in their Jacobians are vectorised enough.
# `vmap` would copy each instance's matrices for each pass, which takes several times as long.
MANY_INSTANCES, MANY_ENTRIES = 16, 2**16
# Below this many passes, checking a kept Jacobian saves nothing.
WORTH_KEEPING, ROUNDINGS = 16, 16


class Jacobians(Rows):
    """Gives the last one again while one pass shows that it holds, as for linear constraints."""

    matrix: Tensor | None = None
    _has_changed = False

    def of(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """The caller must not change the result."""
        if self.matrix is not None and self._holds(self.matrix, outputs, inputs):
            return self.matrix
        self._has_changed, self.matrix = self._has_changed or self.matrix is not None, None
        found = jacobian(outputs, inputs)
        if not self._has_changed and min(found.shape[1:]) >= WORTH_KEEPING:
            self.matrix = found
        return found

    def _holds(self, matrix: Tensor, outputs: Tensor, inputs: Tensor) -> bool:
        if not outputs.requires_grad:
            return False
        # Every row counts alike, whatever its unit. A row of zeros has none, and fails the test.
        seed = (2 + torch.arange(outputs.shape[1]).to(matrix).sin()) / norm(matrix)
        (seen,) = torch.autograd.grad(outputs, inputs, seed, True, materialize_grads=True)
        is_narrow = seen.equal(seen.float().to(seen))  # the function works in float32
        eps = torch.finfo(torch.float32 if is_narrow else seen.dtype).eps
        allowed = ROUNDINGS * eps * times(matrix.abs().mT, seed)
        return bool(((seen - times(matrix.mT, seed)).abs() <= allowed).all())


def jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    """Return each row's Jacobian, of shape (rows, outputs, inputs)."""
    if not outputs.requires_grad:
        return inputs.new_zeros(*outputs.shape, inputs.shape[1])
    if outputs.shape[1] > inputs.shape[1] + FORWARD_OVERHEAD:
        columns = _by_columns(outputs, inputs)
        if columns is not None:
            return columns
    return _by_rows(outputs, inputs)


def _by_columns(outputs: Tensor, inputs: Tensor) -> Tensor | None:
    """The backward pass is linear in its seed, and its Jacobian in the seed is the transpose."""
    seed = torch.arange(1, outputs.shape[1] + 1).to(outputs).sin().repeat(len(outputs), 1)
    seed.requires_grad_()
    try:
        (pulled,) = torch.autograd.grad(outputs, inputs, seed, create_graph=True)
        transposed = _by_rows(pulled, seed)
    except RuntimeError:  # a backward function that has no derivative
        return None
    # One that is written in NumPy drops out silently, so compare with the pass itself.
    again = (transposed @ seed.detach()[..., None])[..., 0]
    sizes = torch.linalg.vector_norm(transposed, 1, dim=-1)
    return None if ((again - pulled).abs() > 1e-5 * sizes).any() else transposed.mT


def _by_rows(outputs: Tensor, inputs: Tensor) -> Tensor:
    rows, size = outputs.shape

    def pull_back(seed: Tensor) -> Any:
        seed = seed.expand(rows, size)
        (gradient,) = torch.autograd.grad(outputs, inputs, seed, True, allow_unused=True)
        return torch.zeros_like(inputs) if gradient is None else gradient

    result = inputs.new_empty(rows, size, inputs.shape[1])
    is_busy = outputs.is_cpu and rows >= MANY_INSTANCES and result.numel() >= MANY_ENTRIES
    widest = rows * max(size, inputs.shape[1])
    if size > UNMEASURED_PASSES and not is_busy:
        widest = max(widest, _largest_gradient(outputs, partial(pull_back, outputs.new_ones(size))))
    chunk = 1 if is_busy else max(1, CHUNK_ENTRIES // widest)
    for start in range(0, size, chunk):
        seeds = outputs.new_zeros(min(chunk, size - start), size)
        seeds.diagonal(start).fill_(1)
        try:
            part = torch.vmap(pull_back)(seeds) if len(seeds) > FEW_PASSES else None
        except RuntimeError:  # a backward function that cannot be vectorised
            part = None
        part = torch.stack([pull_back(seed) for seed in seeds]) if part is None else part
        result[:, start : start + chunk] = part.transpose(0, 1)
    return result


def _largest_gradient(outputs: Tensor, one_pass: Callable[[], Any]) -> int:
    """Return the entries of the largest tensor in a backward pass."""
    sizes = [0]

    def note(gradients: Any) -> None:
        sizes.extend(gradient.numel() for gradient in gradients if gradient is not None)

    with contextlib.ExitStack() as hooks:
        for node in nodes_behind(outputs):
            hooks.enter_context(node.register_prehook(note))
        one_pass()
    return max(sizes)
