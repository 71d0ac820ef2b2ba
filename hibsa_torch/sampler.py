"""Batches that hold every group equally often."""

import math
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Sampler

from ._checks import count
from ._ranks import Ranks, own_rank, world_size
from .losses.inputs.grouping import IGNORED

# A group is tiny if it has fewer samples than this, and an equal share of the data's size would
# repeat each more often than that. On Adult, 93 repeats of 28 samples are learned by heart, and 13
# of 197 are not.
FEW_SAMPLES, MANY_REPEATS = 100, 50
# A spared group still comes once in this many batches, well within what `RobustLoss` waits for it.
LONGEST_GAP = 25


class GroupBalancedSampler(Sampler[list[int]]):
    """A `batch_sampler` for `DataLoader` in which the groups take turns.

    Within an epoch, a group repeats a sample only once it has used all of its own. Every rank
    draws the same joined batch and takes its share, and each batch follows from its number alone.

    Args:
        groups: the id or name of each sample. Samples with the id -100 are never drawn.
        batch_size: the samples in one rank's batch.
        batches: the batches in an epoch. The default gives as many samples as the data have.
        spare_tiny: draw the samples of a tiny group only as often as shuffling would, or once in
            25 batches if that is more, so that the model does not learn them by heart. `RobustLoss`
            with `rho="auto"` makes up its weight. Tiny means fewer than 100 samples, each of which
            its turns would repeat more than 50 times in a default epoch. Without this choice, such
            a group takes its turns, with a warning.
        seed: must be the same on all ranks.
        distributed: as for `RobustLoss`.

    Attributes:
        position: the number of batches handed out so far, over all epochs. Set it to resume.

    Example:
        >>> sampler = GroupBalancedSampler([0, 0, 0, 0, 0, 1], batch_size=2)
        >>> [5 in batch for batch in sampler]
        [True, True, True]
    """

    def __init__(
        self,
        groups: Any,
        batch_size: int,
        *,
        batches: int | None = None,
        spare_tiny: bool | None = None,
        seed: int = 0,
        distributed: Ranks = True,
    ) -> None:
        self.batch_size, self.seed = count("batch_size", batch_size), count("seed", seed, least=0)
        self._ranks, self._rank = world_size(distributed), own_rank(distributed)
        members = _members_of(groups)
        self._samples = sum(map(len, members.values()))
        tiny = _tiny_groups(members)
        if tiny and spare_tiny is None:
            warnings.warn(
                f"group {tiny[0]!r} has only {len(members[tiny[0]])} samples, which equal turns "
                "repeat so often that a model may learn them by heart. Pass spare_tiny=True and "
                "train with rho='auto', or spare_tiny=False to keep the turns",
                stacklevel=2,
            )
        least = self._samples / max(LONGEST_GAP * self.batch_size * self._ranks, len(members))
        spared = [members.pop(group) for group in tiny if spare_tiny]
        self._spared = [indices.repeat(math.ceil(least / len(indices))) for indices in spared]
        self._members = list(members.values())
        whole = self._samples // (self.batch_size * self._ranks)
        self.batches = max(whole, 1) if batches is None else count("batches", batches)
        self.position = 0

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[list[int]]:
        """Yield what is left of the present epoch."""
        epoch, done = divmod(self.position, self.batches)
        for batch in self._draw(epoch)[done:, self._rank :: self._ranks]:
            self.position += 1
            yield batch.tolist()

    def set_epoch(self, epoch: int) -> None:
        """Go to the start of this epoch, unless it is the present one. Epochs also follow alone."""
        if self.position // self.batches != count("epoch", epoch, least=0):
            self.position = epoch * self.batches

    def state_dict(self, batches_done: int | None = None) -> dict[str, int]:
        """Return the state. With workers, which fetch ahead, say how many batches were used."""
        done = self.position if batches_done is None else count("batches_done", batches_done, 0)
        return self._identity() | {"position": done}

    def load_state_dict(self, state: dict[str, int]) -> None:
        for name, ours in self._identity().items():
            if state[name] != ours:
                raise ValueError(f"the state was saved with {name}={state[name]}, not {ours}")
        self.position = state["position"]

    def _identity(self) -> dict[str, int]:
        return {
            "seed": self.seed,
            "batches": self.batches,
            "joined_batch_size": self.batch_size * self._ranks,
            "spared_groups": len(self._spared),
            "groups": len(self._members) + len(self._spared),
            "samples": self._samples,
        }

    def _draw(self, epoch: int) -> Tensor:
        # Mixed, so that seed 0 in epoch 1 does not repeat seed 1 in epoch 0.
        generator = torch.Generator().manual_seed(zlib.crc32(f"{self.seed},{epoch}".encode()))
        slots = self.batches * self.batch_size * self._ranks
        if not self._spared:
            return self._in_turns(slots, generator).view(self.batches, -1)
        pool = torch.cat(self._spared)
        # Rounded at random, so that short epochs draw them too.
        chance = torch.rand((), generator=generator, device="cpu").item()
        size = int(slots * len(pool) / self._samples + chance)
        is_spared = _shuffles(slots, slots, generator) < size
        drawn = pool.new_empty(slots)
        drawn[is_spared] = pool[_shuffles(size, len(pool), generator)]
        drawn[~is_spared] = self._in_turns(slots - size, generator)
        return drawn.view(self.batches, -1)

    def _in_turns(self, slots: int, generator: torch.Generator) -> Tensor:
        turns = -(-slots // len(self._members))
        drawn = [m[_shuffles(turns, len(m), generator)] for m in self._members]
        order = _shuffles(turns * len(drawn), len(drawn), generator).view(turns, len(drawn))
        return torch.stack(drawn, 1).gather(1, order).flatten()[:slots]


def _tiny_groups(members: dict[Any, Tensor]) -> list[Any]:
    share = sum(map(len, members.values())) / len(members)
    least = min(FEW_SAMPLES, share / MANY_REPEATS)
    return [group for group, indices in members.items() if len(indices) < least]


def _shuffles(length: int, size: int, generator: torch.Generator) -> Tensor:
    """Return the start of a chain of permutations of range(size)."""
    keys = torch.rand(-(-length // size), size, generator=generator, device="cpu")
    return keys.argsort(1).flatten()[:length]


def _members_of(groups: Any) -> dict[Any, Tensor]:
    members: dict[Any, list[int]] = {}
    for index, group in enumerate(groups.tolist() if hasattr(groups, "tolist") else groups):
        group = group.item() if isinstance(group, Tensor) and group.numel() == 1 else group
        group = group[0] if isinstance(group, list) and len(group) == 1 else group
        if isinstance(group, float | list | Tensor):
            raise TypeError(f"groups needs one integer id or name for each sample, got {group!r}")
        if group is not None and group != IGNORED:
            members.setdefault(group, []).append(index)
    if not members:
        raise ValueError("groups has no sample to draw")
    return {group: torch.tensor(indices, device="cpu") for group, indices in members.items()}
