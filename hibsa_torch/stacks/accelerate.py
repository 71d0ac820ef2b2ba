"""Resuming a `GroupBalancedSampler` with Accelerate's `save_state` and `load_state`."""

from collections.abc import Iterator
from typing import Any

from ..sampler import GroupBalancedSampler


def prepare_loader(accelerator: Any, loader: Any) -> "CountedLoader":
    """Do `accelerator.prepare(loader)`, and register its sampler for checkpoints.

    After `accelerator.load_state`, the next pass goes on with the batch after the last one used.
    """
    sampler = getattr(loader, "batch_sampler", None)
    if not isinstance(sampler, GroupBalancedSampler):
        raise TypeError(
            "prepare_loader needs a loader that is not prepared yet and whose batch_sampler is a "
            f"GroupBalancedSampler, got a {type(sampler).__name__}"
        )
    counted = CountedLoader(accelerator.prepare(loader), sampler)
    accelerator.register_for_checkpointing(counted)
    return counted


class CountedLoader:
    """A prepared loader. It fetches ahead, so only its consumer can count the batches used."""

    def __init__(self, loader: Any, sampler: GroupBalancedSampler) -> None:
        self.loader, self._sampler = loader, sampler
        self._position: int | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "loader"), name)

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Any]:
        sampler = self._sampler
        # A sampler that serves no ranks itself gives one of its batches to each process.
        stride = -(-sampler.batches // len(self.loader))
        for used, batch in enumerate(self.loader, 1):
            end = (sampler.began_at // sampler.batches + 1) * sampler.batches
            self._position = min(sampler.began_at + used * stride, end)
            yield batch

    def state_dict(self) -> dict[str, Any]:
        return self._sampler.state_dict(self._position)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sampler.load_state_dict(state)
        self._position = None
