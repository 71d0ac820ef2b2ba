"""An epoch's batches, as a function of its seed."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

# Shares that follow a loss are read once in this many batches, since that waits for the device.
READ_EVERY = 10
# Its multiples fill the unit interval most evenly, so that rounding errors cancel over few batches.
_GOLDEN = (math.sqrt(5) - 1) / 2


def in_turns(
    members: list[Tensor], pool: Tensor, pool_share: float, slots: int, generator: torch.Generator
) -> Tensor:
    """Fill the slots from the groups in turn, but for a share that goes to the pool."""
    if not len(pool):
        return _turns(members, slots, generator)
    # Rounded at random, so that short epochs draw from the pool too.
    size = int(slots * pool_share + torch.rand((), generator=generator, device="cpu").item())
    is_pooled = _shuffles(slots, slots, generator) < size
    drawn = pool.new_empty(slots)
    drawn[is_pooled] = pool[_shuffles(size, len(pool), generator)]
    drawn[~is_pooled] = _turns(members, slots - size, generator)
    return drawn


def by_shares(
    members: list[Tensor],
    shares_at: Callable[[int], list[float]],
    size: int,
    generator: torch.Generator,
) -> Iterator[Tensor]:
    """Yield batches in which each group's count is its share of `size`, rounded up or down."""
    streams = [_endless(indices, generator) for indices in members]
    offset, number = torch.rand((), generator=generator, device="cpu").item(), 0
    while True:
        if number % READ_EVERY == 0:
            shares = torch.tensor(shares_at(number), dtype=torch.float64, device="cpu").cumsum(0)
        offset, number = (offset + _GOLDEN) % 1, number + 1
        marks = (torch.arange(size, dtype=torch.float64, device="cpu") + offset) / size
        groups = torch.searchsorted(shares / shares[-1], marks, right=True)
        mixed = groups[_shuffles(size, size, generator)].tolist()
        yield torch.tensor([next(streams[group]) for group in mixed], device="cpu")


def _endless(indices: Tensor, generator: torch.Generator) -> Iterator[int]:
    while True:
        yield from indices[torch.randperm(len(indices), generator=generator, device="cpu")].tolist()


def _turns(members: list[Tensor], slots: int, generator: torch.Generator) -> Tensor:
    turns = -(-slots // len(members))
    drawn = [m[_shuffles(turns, len(m), generator)] for m in members]
    order = _shuffles(turns * len(drawn), len(drawn), generator).view(turns, len(drawn))
    return torch.stack(drawn, 1).gather(1, order).flatten()[:slots]


def _shuffles(length: int, size: int, generator: torch.Generator) -> Tensor:
    """Return the start of a chain of permutations of range(size)."""
    keys = torch.rand(-(-length // size), size, generator=generator, device="cpu")
    return keys.argsort(1).flatten()[:length]
