"""One side of a problem: the user's blocks and proxes, seen as one real vector an instance."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tensors import common_device, to_tensor
from ...prox.base import check_prox
from ...updates import residuals
from ..rows import Rows, dot, joined
from .block import Block, flatten
from .bounds import Bounds
from .data import tensors_in

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class Side(Rows):
    """All blocks of x or of y. Points are float64 matrices with one row for each instance."""

    def __init__(self, name: str, start: Any, prox: Any, batched: bool, *others: Any) -> None:
        """Blocks on the host go to the device of any other block, or of a tensor in `others`."""
        start = unpacked(start)
        self._names = list(start) if isinstance(start, Mapping) else None
        start = start if self._names is None else list(start.values())
        self._container = type(start) if self._names or _is_block_list(start) else None
        given = start if self._container else [start]
        starts = [_checked_start(name, part, batched) for part in given]
        device = common_device([*starts, *tensors_in(others)])
        starts = [part.to(device) for part in starts]
        if isinstance(prox, Bounds):
            prox = prox.boxes([part.shape[1:] for part in starts])
        if isinstance(prox, Mapping):
            if not prox.keys() <= set(self._names or ()):
                raise ValueError(f"there are proxes for {list(prox)}, but {name} has {self._names}")
            prox = [prox.get(key) for key in self._names or ()]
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
        self.origin = self.flatten(starts)

    def start(self) -> Tensor:
        """Return the start, projected onto the set."""
        flat = self.origin
        return self.rounded(self.prox(flat, flat.new_full(flat.shape[:1], 1e-20)))

    def flatten(self, blocks: Sequence[Tensor]) -> Tensor:
        return joined([flatten(block).to(self.dtype) for block in blocks])

    def unflatten(self, flat: Tensor) -> list[Tensor]:
        """Return the blocks in the user's dtypes, with the batch dimension."""
        return [block.unflatten(part).to(block.start.dtype) for block, part in self.parts(flat)]

    def as_given(self, blocks: list[Tensor]) -> Any:
        """Return the blocks in the form in which the user gave the start."""
        blocks = blocks if self.batched else [block[0] for block in blocks]
        if self._container is None:
            return blocks[0]
        if self._names is not None:
            return dict(zip(self._names, blocks, strict=True))
        return tuple(blocks) if issubclass(self._container, tuple) else blocks

    def rounded(self, flat: Tensor) -> Tensor:
        """Return the point that the user's function will really see."""
        return flat if self.precision == self.dtype else self.flatten(self.unflatten(flat))

    def prox(self, flat: Tensor, step: Tensor) -> Tensor:
        if self.unconstrained:
            return flat
        return joined([b.apply_prox(part, step, self.instances) for b, part in self.parts(flat)])

    def prox_jacobian(self, flat: Tensor, step: Tensor) -> Tensor:
        pieces = [b.prox_jacobian(part, step, self.instances) for b, part in self.parts(flat)]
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
            for block, part in self.parts(flat.detach().requires_grad_()):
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
        for block, part in self.parts(flat):
            if block.known_penalty:
                total = total + block.penalty(part, self.instances)
        return total

    def penalty_change(self, start: Tensor, end: Tensor, subgradient: Tensor) -> Tensor | float:
        if not any(block.known_penalty or block.opaque_penalty for block in self.blocks):
            return 0.0
        known = self.penalty(end) - self.penalty(start)
        return known + self.opaque_change(subgradient, end - start)

    def opaque_change(self, subgradient: Tensor, move: Tensor) -> Tensor | float:
        """Return subgradient . move over the blocks whose penalty has no known value.

        By convexity this bounds their change: from above with a subgradient at the move's end,
        and from below with one at its start.
        """
        return sum(dot(*own) for b, *own in self.parts(subgradient, move) if b.opaque_penalty)

    def parts(self, *flats: Tensor) -> list[tuple[Any, ...]]:
        """Return each block with its part of each vector."""
        if len(self.blocks) == 1:
            return [(self.blocks[0], *flats)]
        sizes = [block.size for block in self.blocks]
        return list(zip(self.blocks, *(flat.split(sizes, -1) for flat in flats), strict=True))


def unpacked(start: Any) -> Any:
    """Return a module, or its parameters with or without their names, as a dict or a list."""
    start = start.named_parameters() if isinstance(start, torch.nn.Module) else start
    if not isinstance(start, Iterator):
        return start
    items = list(start)
    return dict(items) if items and isinstance(items[0], tuple) else items


def _is_block_list(start: Any) -> bool:
    parts = start if isinstance(start, list | tuple) else ()
    return any(getattr(part, "ndim", 0) or torch.is_tensor(part) for part in parts)


def _checked_start(name: str, given: Any, batched: bool) -> Tensor:
    start = to_tensor(given).detach().clone()
    if not (start.is_floating_point() or start.is_complex()):
        start = start.to(torch.get_default_dtype() if isinstance(given, Tensor) else torch.float64)
    if start.dtype not in _DTYPES:
        raise TypeError(f"{name} must be float32, float64 or complex, got {start.dtype}")
    if start.numel() == 0:
        raise ValueError(f"{name} is empty: it has shape {tuple(start.shape)}")
    if batched and start.ndim == 0:
        raise ValueError(f"with batched=True, {name} needs a first dimension of instances")
    return start if batched else start[None]
