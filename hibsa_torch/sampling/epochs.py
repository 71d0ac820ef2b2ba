"""Where the next pass over a sampler starts, whoever has told it what."""

import threading
from collections.abc import Iterator
from typing import Any

from torch.utils.data import RandomSampler


class TrainersEpoch(RandomSampler):
    """Stands at `batch_sampler.sampler`, where Lightning and Accelerate announce each epoch.

    Accelerate swaps a `RandomSampler` for its own, and after a resume tells only that one.
    """

    def __init__(self) -> None:
        super().__init__(range(1))
        self.epoch: int | None = None

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch


class Cursor:
    """A pass is a whole epoch, or the rest of one if the position has just been restored.

    Attributes:
        position: the batches handed out, over all epochs.
        restored: whether the next pass starts at `position`.
        asked: the epochs given to the sampler's own `set_epoch` since the last pass began.
        attempt: how often a trainer has begun this epoch before. Accelerate announces an epoch
            again when the loop has left it early, and must get fresh batches.
        offset: our epoch less the trainer's, which may count from 0 in a resumed run.
    """

    def __init__(self, position: int = 0) -> None:
        self.position, self.restored = position, position > 0
        self.ever_restored = self.restored
        self.asked: list[int] = []
        self.attempt = self.offset = self.began_at = 0

    def restore(self, position: int, attempt: int = 0) -> None:
        self.position, self.attempt, self.restored, self.asked = position, attempt, True, []
        self.ever_restored = True

    def begin(self, batches: int, announced: int | None) -> None:
        """Go to the start of the next pass."""
        # Accelerate passes its epoch to both `set_epoch` methods. Any other is the user's own.
        asked = [epoch for epoch in self.asked if epoch != announced]
        present, begun = self.position // batches, (self.position - 1) // batches
        if asked:
            epoch = asked[-1]
        elif self.restored:
            epoch = present
        else:
            epoch = begun + 1 if announced is None else announced + self.offset
        if not (self.restored and epoch == present):
            again = epoch == begun and not asked
            self.position, self.attempt = epoch * batches, self.attempt + 1 if again else 0
        if announced is not None:
            self.offset = epoch - announced
        self.restored, self.asked, self.began_at = False, [], self.position


class Deliveries:
    """What became of one pass's batches.

    A `DataLoader` asks for some batches at once, two for each worker by default, and then for one
    more whenever the loop takes one. A thread for each worker pickles that worker's batches.
    """

    def __init__(self) -> None:
        self.senders: set[int] = set()
        self.asked_past_end, self.is_counted_by_loader = 0, False

    def are_ahead(self) -> bool:
        """Whether workers may hold batches that the loop has not used."""
        workers, asked = len(self.senders), self.asked_past_end
        if self.is_counted_by_loader or not workers:
            return False
        return asked < 2 * workers or asked % workers > 0


class _Batch(list[int]):
    """Notes when it is sent to a worker, where it arrives as a plain list."""

    def __init__(self, indices: list[int], senders: set[int]) -> None:
        super().__init__(indices)
        self._senders, self._thread = senders, threading.get_ident()

    def __reduce__(self) -> tuple[Any, ...]:
        self._senders |= {threading.get_ident()} - {self._thread}
        return list, (self[:],)


class Pass(Iterator[list[int]]):
    """One pass. torchdata's loader saves it, since a position cannot tell if its end was seen."""

    def __init__(self, batches: Iterator[tuple[list[int], bool]], deliveries: Deliveries) -> None:
        self._batches, self._deliveries, self._ended = batches, deliveries, False

    def __next__(self) -> list[int]:
        if self._ended:
            self._deliveries.asked_past_end += 1
            raise StopIteration
        batch, self._ended = next(self._batches)
        return _Batch(batch, self._deliveries.senders)

    def state_dict(self) -> dict[str, Any]:
        self._deliveries.is_counted_by_loader = True
        return {"ended": self._ended}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._ended = state["ended"]
