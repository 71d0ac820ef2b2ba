"""One of the user's tensors and its prox, seen as one real vector an instance."""

import math
from typing import Any

import torch
from torch import Tensor

from ...prox import Ball, Box, Prox, Simplex
from ...updates import apply_prox
from .derivatives import jacobian


class Block:
    """A block's layout and prox. `start` has the batch dimension, even for a single instance."""

    def __init__(self, start: Tensor, prox: Any, batched: bool) -> None:
        self.start, self.prox, self.batched = start, prox, batched
        self.shape = start.shape[1:]
        self.size = math.prod(self.shape) * (2 if start.is_complex() else 1)
        self.built_in = isinstance(prox, Prox)
        # A ball is the same on the real view, where it is several times faster.
        on_pairs = start.is_complex() and isinstance(prox, Ball) and start.ndim > 1
        plain = on_pairs and prox.dim == -1 and prox.radius.number is not None
        self.real_shape = (*self.shape[:-1], 2 * self.shape[-1]) if plain else ()
        self.needs_all_rows = batched and (not self.built_in or prox._varies_along_first(start))
        if batched and self.built_in and prox._couples_first(start):
            raise ValueError(
                f"{prox!r} would couple the instances of a batch of shape {tuple(start.shape)}"
            )
        self.known_penalty = self.built_in and not prox.is_set
        self.opaque_penalty = prox is not None and not self.built_in and self._depends_on_step()

    def unflatten(self, flat: Tensor) -> Tensor:
        if self.start.is_complex():
            pairs = flat.reshape(len(flat), *self.shape, 2)
            return torch.view_as_complex(pairs.clone(memory_format=torch.contiguous_format))
        return flat.reshape(len(flat), *self.shape)

    def apply_prox(self, flat: Tensor, step: Tensor, instances: Tensor) -> Tensor:
        if self.prox is None:
            return flat
        shape = self.real_shape
        point = flat.reshape(len(flat), *shape) if shape else self.unflatten(flat)
        if not self.built_in:
            point = point.to(self.start.dtype, copy=True)  # it might work in place
        if self.built_in and self.prox.is_set and self.batched and not self.needs_all_rows:
            result = self.prox(point)
        elif not self.batched:
            result = apply_prox(self.prox, [point[0]], step.item())[0][None]
        elif self.needs_all_rows and len(flat) < len(self.start):
            steps = step.new_ones(len(self.start)).index_copy(0, instances, step)
            result = apply_prox(self.prox, [self.among_all(point, instances)], steps)[0][instances]
        else:
            result = apply_prox(self.prox, [point], step)[0]
        if result.real.dtype == flat.dtype:
            return flatten(result)
        # Add only what the prox changed, or rounding to its dtype would pass for a constraint.
        result = flatten(result)
        return torch.where(result == flat.to(result.dtype), flat, result.to(flat.dtype))

    def prox_jacobian(self, flat: Tensor, step: Tensor, instances: Tensor) -> Tensor:
        if self.prox is None or isinstance(self.prox, Box):
            return torch.diag_embed((self.apply_prox(flat, step, instances) == flat).to(flat.dtype))
        if isinstance(self.prox, Simplex) and len(self.shape) == 1:
            support = self.apply_prox(flat, step, instances).sign()
            mean = support / support.sum(-1, keepdim=True).clamp(min=1)
            return torch.diag_embed(support) - support[:, :, None] * mean[:, None]
        with torch.enable_grad():
            flat = flat.detach().requires_grad_()
            return jacobian(self.apply_prox(flat, step, instances), flat).nan_to_num()

    def penalty(self, flat: Tensor, instances: Tensor) -> Tensor:
        point = self.unflatten(flat)
        if not self.batched:
            terms = self.prox.penalty(point[0])
        elif self.needs_all_rows:
            terms = self.prox.penalty(self.among_all(point, instances))[instances]
        else:
            terms = self.prox.penalty(point)
        return terms.reshape(len(flat), -1).sum(-1)

    def among_all(self, point: Tensor, instances: Tensor) -> Tensor:
        """Fill in the finished instances, for code that expects the whole batch."""
        return self.start.to(point.dtype).index_copy(0, instances, point)

    def _depends_on_step(self) -> bool:
        """A projection ignores its step, and a penalty's prox does not."""
        generator = torch.Generator(self.start.device).manual_seed(0)
        shape = (len(self.start), self.size)
        noise = torch.empty(shape, dtype=self.start.real.dtype, device=self.start.device)
        noise.normal_(generator=generator)
        everyone = torch.arange(len(noise), device=noise.device)
        for scale in (1e-2, 1e2):
            point = flatten(self.start) + scale * noise
            short, long = (
                self.apply_prox(point, noise.new_full(shape[:1], step), everyone)
                for step in (1e-3, 1e3)
            )
            if not torch.equal(short.nan_to_num(), long.nan_to_num()):
                return True
        return False


def flatten(block: Tensor) -> Tensor:
    real = torch.view_as_real(block.resolve_conj()) if block.is_complex() else block
    return real.reshape(len(block), -1)
