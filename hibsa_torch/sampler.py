"""Batches that hold every group equally often, or in given shares."""

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils.data import Sampler

from ._checks import count
from ._plain_parts import PlainParts, refuse_old_pickle
from ._ranks import Ranks, own_rank, world_size
from .sampling import draws
from .sampling.epochs import Cursor, Deliveries, Pass, TrainersEpoch
from .sampling.members import members_of, tiny_groups
from .sampling.shares import Shares

# A spared group still comes once in this many batches, well within what `RobustLoss` waits for it.
LONGEST_GAP = 25


class GroupBalancedSampler(PlainParts, Sampler[list[int]]):
    """A `batch_sampler` for `DataLoader` in which the groups take turns.

    Within an epoch, a group repeats a sample only once it has used all of its own. Every rank
    draws the same joined batch and takes its share. Each pass is a new, whole epoch, except that
    the first after `load_state_dict` goes on where the saved one stopped.

    Args:
        groups: the id or name of each sample, as a list, tensor, array or column of a table.
            Samples with the id -100 are never drawn.
        batch_size: the samples in one rank's batch.
        batches: the batches in an epoch. The default gives as many samples as the data have.
        shares: in place of equal turns, each group's proportion, as a list by id or a dict. Or a
            `RobustLoss`, whose weights are read every 10 batches. A group without weight still
            comes about that often.
        spare_tiny: without `shares`, draw the samples of a tiny group only as often as shuffling
            would, or once in 25 batches if that is more, so that the model does not learn them by
            heart. `RobustLoss` then counts the group for more in the batches that hold it. Tiny
            means fewer than 100 samples, each of which equal turns would repeat more than 50 times
            in a default epoch. A saved run that spared no group goes on so.
        seed: must be the same on all ranks.
        distributed: as for `RobustLoss`.

    Attributes:
        position: the number of batches handed out so far, over all epochs. Set it to resume.

    Example:
        >>> sampler = GroupBalancedSampler([0, 0, 0, 0, 0, 1], batch_size=2)
        >>> sum(5 in batch for batch in sampler), len(sampler)
        (3, 3)
    """

    _part_kinds: ClassVar[dict[str, Any]] = {
        "cursor": Cursor,
        "shares": Shares,
        "epoch": TrainersEpoch,
        "deliveries": Deliveries,
    }
    _unspared: Sequence[Tensor] = ()
    _deliveries = Deliveries()

    def __init__(
        self,
        groups: Any,
        batch_size: int,
        *,
        batches: int | None = None,
        shares: Any = None,
        spare_tiny: bool = True,
        seed: int = 0,
        distributed: Ranks = True,
    ) -> None:
        self.batch_size, self.seed = count("batch_size", batch_size), count("seed", seed, least=0)
        self._batches = None if batches is None else count("batches", batches)
        self.distributed = distributed
        members = members_of(groups)
        self._samples = sum(map(len, members.values()))
        if not isinstance(spare_tiny, bool):
            raise TypeError(f"spare_tiny must be True or False, got {spare_tiny!r}")
        self._unspared = list(members.values())
        tiny = tiny_groups(members) if spare_tiny and shares is None else []
        self._spared = [members.pop(group) for group in tiny]
        self._members = list(members.values())
        self._shares = None if shares is None else Shares(shares, list(members))
        self._cursor, self.sampler = Cursor(), TrainersEpoch()

    @property
    def batches(self) -> int:
        return self._batches or max(self._samples // self._joined_size, 1)

    @batches.setter
    def batches(self, batches: int) -> None:
        self._batches = count("batches", batches)

    @property
    def position(self) -> int:
        position, asked = self._cursor.position, self._cursor.asked
        moves = asked and asked[-1] != position // self.batches
        return asked[-1] * self.batches if moves else position

    @position.setter
    def position(self, position: int) -> None:
        self._cursor.restore(count("position", position, least=0))
        self._deliveries = Deliveries()

    @property
    def began_at(self) -> int:
        """The position at which the latest pass began."""
        return self._cursor.began_at

    @property
    def was_restored(self) -> bool:
        """Whether its position has ever been set or loaded."""
        return self._cursor.ever_restored

    def __len__(self) -> int:
        return self.batches * len(self._served_ranks())

    def __iter__(self) -> Iterator[list[int]]:
        self._deliveries = Deliveries()
        return Pass(self._pass(), self._deliveries)

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass this epoch. Epochs also follow each other without this."""
        if count("epoch", epoch, least=0) != self.sampler.epoch:
            self._cursor.asked.append(epoch)

    def state_dict(self, batches_done: int | None = None) -> dict[str, Any]:
        """Return the state.

        A `DataLoader`'s workers fetch ahead. Within an epoch they therefore need `batches_done`,
        the number of batches that the loop has used over all epochs, and without it this raises.
        """
        if batches_done is None and not self._cursor.asked and self._deliveries.are_ahead():
            raise RuntimeError(
                "the loader's workers have fetched batches that the loop has not used, and a "
                "resume would skip them. Save `sampler.state_dict(batches_done)`, with the number "
                "of batches used over all epochs, or use torchdata's StatefulDataLoader"
            )
        done = self.position if batches_done is None else count("batches_done", batches_done, 0)
        state: dict[str, Any] = self._identity() | {"position": done}
        if self._cursor.attempt and done % self.batches:
            state["attempt"] = self._cursor.attempt
        if self._shares is not None and self._shares.loss is not None:
            # No copy: a loader that fetches ahead takes the state some batches before it is saved.
            state["shares"] = self._shares.history
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the state. Where the ranks decide the batches, they must exist by now.

        Raises:
            ValueError: if it was saved with other data, another seed or another batch size.
        """
        is_unspared = bool(self._spared and self._unspared) and state["spared_groups"] == 0
        identity = self._identity() | ({"spared_groups": 0} if is_unspared else {})
        for name, ours in identity.items():
            if state[name] != ours:
                raise ValueError(f"the state was saved with {name}={state[name]}, not {ours}")
        if is_unspared:
            self._members, self._spared = list(self._unspared), []
        self._deliveries = Deliveries()
        self._cursor.restore(state["position"], state.get("attempt", 0))
        if self._shares is not None:
            self._shares.history = {int(at): s for at, s in state.get("shares", {}).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_cursor" not in state:
            raise refuse_old_pickle(self)
        super().__setstate__(state)

    @property
    def _joined_size(self) -> int:
        return self.batch_size * world_size(self.distributed)

    def _served_ranks(self) -> range:
        """Accelerate deals batches out itself, and shows it by taking charge of `sampler`."""
        dealt_out = not isinstance(self.sampler, TrainersEpoch) or self.sampler.generator
        rank = own_rank(self.distributed)
        return range(world_size(self.distributed)) if dealt_out else range(rank, rank + 1)

    def _identity(self) -> dict[str, int]:
        return {
            "seed": self.seed,
            "batches": self.batches,
            "joined_batch_size": self._joined_size,
            "spared_groups": len(self._spared),
            "groups": len(self._members) + len(self._spared),
            "samples": self._samples,
        }

    def _pass(self) -> Iterator[tuple[list[int], bool]]:
        """Yield each batch, and whether it is the last."""
        cursor, batches, served = self._cursor, self.batches, self._served_ranks()
        restored, ranks = cursor.restored, world_size(self.distributed)
        cursor.begin(batches, self.sampler.epoch)
        if isinstance(self.sampler, TrainersEpoch):
            self.sampler.epoch = None
        epoch, done = divmod(cursor.position, batches)
        if self._shares is not None:
            self._shares.keep(range(epoch * batches, (epoch + restored) * batches))
        drawn = itertools.islice(self._draw(epoch, cursor.attempt), done, batches)
        for number, joined in enumerate(drawn, done + 1):
            cursor.position = epoch * batches + number
            for rank in served:
                yield joined[rank::ranks].tolist(), number == batches and rank == served[-1]

    def _draw(self, epoch: int, attempt: int) -> Iterator[Tensor]:
        # Mixed, so that seed 0 in epoch 1 does not repeat seed 1 in epoch 0.
        key = f"{self.seed},{epoch}" + (f",{attempt}" if attempt else "")
        generator = torch.Generator().manual_seed(zlib.crc32(key.encode()))
        size, first, shares = self._joined_size, epoch * self.batches, self._shares
        if shares is not None:
            return draws.by_shares(
                self._members, lambda number: shares.at(first + number, size), size, generator
            )
        groups = len(self._members) + len(self._spared)
        least = self._samples / max(LONGEST_GAP * size, groups)
        spared = [indices.repeat(math.ceil(least / len(indices))) for indices in self._spared]
        pool = torch.cat([self._members[0][:0], *spared])
        slots, share = self.batches * size, len(pool) / self._samples
        return iter(draws.in_turns(self._members, pool, share, slots, generator).view(-1, size))
