"""Carrying a group column through the data pipeline of Hugging Face's `Trainer`."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils.data import Sampler

from ..losses.inputs.grouping import IGNORED
from ..losses.inputs.names import unknown
from ..sampler import GroupBalancedSampler
from ..sampling.members import label_of

# Keys of a batch: each row's group id, and each token's row if the rows were joined into one.
GROUPS, ROWS = "hibsa_groups", "hibsa_rows"


def column_of(dataset: Any, name: str) -> list[Any]:
    """Return each row's group."""
    columns = getattr(dataset, "column_names", None)
    if name not in (columns or dataset[0]):
        raise ValueError(f"group_column={name!r} is not among {list(columns or dataset[0])}")
    if columns:  # read alone, and with no transform
        return list(map(label_of, dataset.with_format(None).select_columns(name).to_dict()[name]))
    return [label_of(dataset[row][name]) for row in range(len(dataset))]


class GroupCollator:
    """Takes the group out of each row, since few collators would keep it, and adds it back."""

    def __init__(self, collate: Callable[..., Any], column: str, ids: dict[Any, int]) -> None:
        self.collate, self._column, self._ids = collate, column, ids

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "collate"), name)

    def __call__(self, rows: list[Any]) -> Any:
        batch = self.collate([{k: v for k, v in row.items() if k != self._column} for row in rows])
        if self._column not in rows[0]:
            return batch
        batch[GROUPS] = torch.tensor([self.id_of(label_of(row[self._column])) for row in rows])
        if "input_ids" in batch and len(batch["input_ids"]) == 1 < len(rows):
            lengths = torch.tensor([len(row["input_ids"]) for row in rows])
            places = torch.arange(batch["input_ids"].shape[1])
            # Any padding goes to the last row, and has no labels.
            batch[ROWS] = torch.bucketize(places, lengths.cumsum(0)[:-1], right=True)[None]
        return batch

    def id_of(self, label: Any) -> int:
        if label is None or label == IGNORED:
            return IGNORED
        if label not in self._ids:
            raise unknown("group", label, map(str, self._ids))
        return self._ids[label]


class RowSampler(Sampler[int]):
    """Gives the batches row by row, for the trainer to cut up again. A pass is a whole epoch."""

    def __init__(self, batches: GroupBalancedSampler) -> None:
        self.batches, self.epoch = batches, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return len(self.batches) * self.batches.batch_size

    def __iter__(self) -> Iterator[int]:
        self.batches.set_epoch(self.epoch)
        for batch in self.batches:
            yield from batch
