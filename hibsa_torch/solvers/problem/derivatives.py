"""Jacobians of batched functions, in whichever mode takes fewer passes."""

from typing import Any

import torch
from torch import Tensor

# Passes are vectorised in chunks whose results have at most about this many entries.
CHUNK_ENTRIES = 2**22
# Forward mode is got by differentiating a backward pass, which costs about this many passes more.
FORWARD_OVERHEAD = 16
# Vectorising costs about this many small passes.
FEW_PASSES = 2
# On a CPU, this many instances with this many entries in their Jacobians are vectorised enough.
# `vmap` would copy each instance's matrices for each pass, which takes several times as long.
MANY_INSTANCES, MANY_ENTRIES = 16, 2**16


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
        (gradient,) = torch.autograd.grad(
            outputs, inputs, seed.expand(rows, size), retain_graph=True, allow_unused=True
        )
        return torch.zeros_like(inputs) if gradient is None else gradient

    result = inputs.new_empty(rows, size, inputs.shape[1])
    chunk = max(1, CHUNK_ENTRIES // (rows * max(size, inputs.shape[1])))
    is_busy = outputs.is_cpu and rows >= MANY_INSTANCES and result.numel() >= MANY_ENTRIES
    chunk = 1 if is_busy else chunk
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
