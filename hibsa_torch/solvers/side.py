"""One side of a problem: the user's blocks and proxes, seen as one real vector an instance."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import to_tensor
from ..prox import Ball, Box, Prox, Simplex
from ..prox.base import check_prox
from ..updates import apply_prox, residuals
from .rows import Rows, dot, jacobian

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Block:
    """A block's layout and prox. `start` has the batch dimension, even for a single instance."""

    def __init__(self, start: Tensor, prox: Any, batched: bool) -> None:
        self.start, self.prox, self.batched = start, prox, batched
        self.shape = start.shape[1:]
        self.size = math.prod(self.shape) * (2 if start.is_complex() else 1)
        self.built_in = isinstance(prox, Prox)
        # A ball is the same on the real view, where it is several times faster.
        on_pairs = (
            start.is_complex() and isinstance(prox, Ball) and prox.dim == -1 and start.ndim > 1
        )
        plain = on_pairs and prox.radius.number is not None
        self.real_shape = (*self.shape[:-1], 2 * self.shape[-1]) if plain else ()
        self.needs_all_rows = batched and (not self.built_in or prox._varies_along_first(start))
        if batched and self.built_in and prox._couples_first(start):
            raise ValueError(
                f"{prox!r} would couple the instances of a batch of shape {tuple(start.shape)}"
            )
        self.opaque_penalty = prox is not None and not self.built_in and self._depends_on_step()

    def unflatten(self, flat: Tensor) -> Tensor:
        if self.start.is_complex():
            pairs = flat.reshape(len(flat), *self.shape, 2)
            return torch.view_as_complex(pairs.clone(memory_format=torch.contiguous_format))
        return flat.reshape(len(flat), *self.shape)

    def apply_prox(self, flat: Tensor, step: Tensor, instances: Tensor) -> Tensor:
        if self.prox is None:
            return flat
        point = (
            flat.reshape(len(flat), *self.real_shape) if self.real_shape else self.unflatten(flat)
        )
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


class Side(Rows):
    """All blocks of x or of y. Points are float64 matrices with one row for each instance."""

    def __init__(self, name: str, start: Any, prox: Any, batched: bool) -> None:
        self._container = type(start) if _is_block_list(start) else None
        starts = [
            _checked_start(name, part, batched) for part in (start if self._container else [start])
        ]
        proxes = list(prox) if isinstance(prox, Sequence) else [prox] * len(starts)
        if len(proxes) != len(starts):
            raise ValueError(
                f"{name} has {len(starts)} block(s), but there are {len(proxes)} proxes"
            )
        if len({len(part) for part in starts}) > 1:
            raise ValueError(
                f"the blocks of {name} have batch sizes {[len(part) for part in starts]}"
            )
        for part, operator in zip(starts, proxes, strict=True):
            check_prox(f"the prox of {name}", operator, [part if batched else part[0]])
        self.blocks = [Block(*pair, batched) for pair in zip(starts, proxes, strict=True)]
        self.batched = batched
        self.size = sum(block.size for block in self.blocks)
        self.instances = torch.arange(len(starts[0]), device=starts[0].device)
        self.precision = min((part.real.dtype for part in starts), key=lambda d: d.itemsize)
        # Apple's GPUs have no float64.
        self.dtype = torch.float32 if starts[0].device.type == "mps" else torch.float64
        self.unconstrained = all(operator is None for operator in proxes)

    def start(self) -> Tensor:
        """Return the given start, projected onto the set."""
        flat = self.flatten([block.start for block in self.blocks])
        return self.rounded(self.prox(flat, flat.new_full(flat.shape[:1], 1e-20)))

    def flatten(self, blocks: Sequence[Tensor]) -> Tensor:
        return _joined([flatten(block).to(self.dtype) for block in blocks])

    def unflatten(self, flat: Tensor) -> list[Tensor]:
        """Return the blocks in the user's dtypes, with the batch dimension."""
        return [block.unflatten(part).to(block.start.dtype) for block, part in self._parts(flat)]

    def as_given(self, blocks: list[Tensor]) -> Any:
        """Return the blocks in the form in which the user gave the start."""
        blocks = blocks if self.batched else [block[0] for block in blocks]
        if self._container is None:
            return blocks[0]
        return tuple(blocks) if issubclass(self._container, tuple) else blocks

    def rounded(self, flat: Tensor) -> Tensor:
        """Return the point that the user's function will really see."""
        return flat if self.precision == self.dtype else self.flatten(self.unflatten(flat))

    def prox(self, flat: Tensor, step: Tensor) -> Tensor:
        if self.unconstrained:
            return flat
        return _joined([b.apply_prox(part, step, self.instances) for b, part in self._parts(flat)])

    def prox_jacobian(self, flat: Tensor, step: Tensor) -> Tensor:
        pieces = [b.prox_jacobian(part, step, self.instances) for b, part in self._parts(flat)]
        if len(pieces) == 1:
            return pieces[0]
        whole, at = flat.new_zeros(len(flat), self.size, self.size), 0
        for piece in pieces:
            span = slice(at, at := at + piece.shape[1])
            whole[:, span, span] = piece
        return whole

    def is_differentiable(self, flat: Tensor) -> bool:
        """Whether autograd can pass through every prox, which one written in NumPy prevents."""
        with torch.enable_grad():
            for block, part in self._parts(flat.detach().requires_grad_()):
                try:
                    result = block.apply_prox(part, torch.ones_like(flat[:, 0]), self.instances)
                    torch.autograd.grad(result.sum(), part)
                except RuntimeError:
                    return False
        return True

    def residual(self, flat: Tensor, gradient: Tensor) -> Tensor:
        """Return this side's part of the gap (16), with unit steps."""
        ones = torch.ones_like(flat[:, 0])
        prox = None if self.unconstrained else lambda point, _: self.prox(point, ones)
        return residuals([flat], [gradient], 1.0, prox)[0]

    def penalty(self, flat: Tensor) -> Tensor:
        """Return the sum of the built-in penalties. A plain callable does not tell its value."""
        total = torch.zeros_like(flat[:, 0])
        for block, part in self._parts(flat):
            if block.built_in and not block.prox.is_set:
                total = total + block.penalty(part, self.instances)
        return total

    def penalty_change(self, start: Tensor, end: Tensor, subgradient: Tensor) -> Tensor | float:
        if all(not b.opaque_penalty and (not b.built_in or b.prox.is_set) for b in self.blocks):
            return 0.0
        return (
            self.penalty(end) - self.penalty(start) + self.opaque_change(subgradient, end - start)
        )

    def opaque_change(self, subgradient: Tensor, move: Tensor) -> Tensor | float:
        """Return subgradient . move over the blocks whose penalty has no known value.

        By convexity this bounds their change: from above with a subgradient at the move's end,
        and from below with one at its start.
        """
        pairs = zip(self._parts(subgradient), self._parts(move), strict=True)
        return sum(dot(slope, part) for (block, slope), (_, part) in pairs if block.opaque_penalty)

    def _parts(self, flat: Tensor) -> list[tuple[Block, Tensor]]:
        if len(self.blocks) == 1:
            return [(self.blocks[0], flat)]
        return list(zip(self.blocks, flat.split([b.size for b in self.blocks], -1), strict=True))


def flatten(block: Tensor) -> Tensor:
    real = torch.view_as_real(block.resolve_conj()) if block.is_complex() else block
    return real.reshape(len(block), -1)


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _is_block_list(start: Any) -> bool:
    return isinstance(start, list | tuple) and any(
        getattr(p, "ndim", 0) or torch.is_tensor(p) for p in start
    )


def _checked_start(name: str, given: Any, batched: bool) -> Tensor:
    start = to_tensor(given).detach().clone()
    if start.dtype not in _DTYPES:
        raise TypeError(f"{name} must be float32, float64 or complex, got {start.dtype}")
    if start.numel() == 0:
        raise ValueError(f"{name} is empty: it has shape {tuple(start.shape)}")
    if batched and start.ndim == 0:
        raise ValueError(f"with batched=True, {name} needs a first dimension of instances")
    return start if batched else start[None]
