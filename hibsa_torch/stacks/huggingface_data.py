"""Carrying a group column through the data pipeline of Hugging Face's `Trainer`."""

from collections.abc import Callable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Sampler

from ..losses import RobustLoss
from ..losses.inputs.grouping import IGNORED
from ..losses.inputs.names import unknown
from ..sampler import GroupBalancedSampler
from ..sampling.members import label_of

# Keys of a batch: each row's group id, and each token's row if the rows were joined into one.
GROUPS, ROWS = "hibsa_groups", "hibsa_rows"


def column_of(dataset: Any, name: str, required: bool = True) -> list[Any]:
    """Return each row's group. Data without the column give none, unless it is `required`."""
    is_sized = isinstance(dataset, Sized)
    columns = getattr(dataset, "column_names", None)
    known = columns or (dataset[0] if is_sized else next(iter(dataset)))
    if name not in known:
        if required:
            raise ValueError(f"group_column={name!r} is not among {list(known)}")
        return []
    if columns and is_sized:  # read alone, and with no transform
        return list(map(label_of, dataset.with_format(None).select_columns(name).to_dict()[name]))
    rows = (dataset[row] for row in range(len(dataset))) if is_sized else dataset
    return [label_of(row[name]) for row in rows]


class GroupNames:
    """Numbers the labels of the group column. Groups that are only evaluated come last.

    Attributes:
        robust: the given loss, or one with the groups of the data.
        names: by id.
    """

    def __init__(self, data: Any, column: str, robust: RobustLoss | None) -> None:
        found = _distinct(column_of(data, column)) if isinstance(data, Sized) else []
        feature = (getattr(data, "features", None) or {}).get(column)
        self._name_of: Callable[[Any], str] = getattr(feature, "int2str", str)
        if robust is None and not found:
            raise ValueError("the data cannot list their groups; pass robust=RobustLoss(names)")
        if not isinstance(robust, RobustLoss | None):
            raise TypeError(
                f"robust must be a RobustLoss, got {type(robust).__name__}. For constraints, "
                "`attach` a ConstrainedLoss to the optimizer of a plain Trainer"
            )
        self.robust = robust or RobustLoss(list(map(self._name_of, found)), floor=0.5)
        self.names = list(self.robust.names or map(str, range(self.robust.num_groups)))
        self._ids: dict[Any, int] = {name: id_ for id_, name in enumerate(self.names)}
        self._ids |= {} if found else {id_: id_ for id_ in range(len(self.names))}
        self.add(found)
        for label in (label for label in found if self._ids[label] >= self.robust.num_groups):
            raise ValueError(f"the training data have the group {label!r}, but `robust` not")

    def add(self, labels: list[Any]) -> None:
        for label in _distinct(labels):
            name = label if isinstance(label, str) else self._name_of(label)
            is_id = isinstance(label, int) and 0 <= label < self.robust.num_groups
            if name not in self.names and is_id and not any(map(str.isdigit, self.names)):
                name = self.names[label]
            self.names += [name] * (name not in self.names)
            self._ids[label] = self.names.index(name)

    def id_of(self, label: Any) -> int:
        if label is None or label == IGNORED:
            return IGNORED
        if label not in self._ids:
            raise unknown("group", label, self.names)
        return self._ids[label]


class GroupCollator:
    """Hides the group in each row, since few collators would keep it, and adds it to the batch."""

    def __init__(
        self, collate: Callable[..., Any], column: str, groups: GroupNames, is_input: bool
    ) -> None:
        self.collate, self._column, self._groups, self._is_input = collate, column, groups, is_input

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "collate"), name)

    def __call__(self, rows: list[Any]) -> Any:
        if self._column not in rows[0]:
            return self.collate(rows)
        ids = [self._groups.id_of(label_of(row[self._column])) for row in rows]
        lengths = [len(row["input_ids"]) for row in rows if "input_ids" in row]
        batch = self.collate(rows if self._is_input else [_Row(row, self._column) for row in rows])
        batch[GROUPS] = torch.tensor(ids)
        if "input_ids" in batch and len(batch["input_ids"]) == 1 < len(lengths):
            places = torch.arange(batch["input_ids"].shape[1])
            ends = torch.tensor(lengths).cumsum(0)
            # Any padding goes to the last row, and has no labels.
            batch[ROWS] = torch.bucketize(places, ends[:-1], right=True)[None]
        return batch


class _Row(dict[str, Any]):
    """A collator that asks for the hidden column by name still gets it."""

    def __init__(self, row: Any = (), hidden: str = "") -> None:
        super().__init__(row)
        self._hidden = {hidden: self.pop(hidden)} if hidden else {}

    def __missing__(self, key: str) -> Any:
        return self._hidden[key]


class Batch(NamedTuple):
    """The model's own inputs, and beside them what `GroupCollator` has added."""

    inputs: dict[str, Any]
    groups: Any
    rows: Tensor | None

    @classmethod
    def of(cls, inputs: Mapping[str, Any]) -> "Batch":
        own = {key: value for key, value in inputs.items() if key not in (GROUPS, ROWS)}
        if ROWS in inputs:  # with a cache, some versions let joined rows attend to each other
            own["use_cache"] = False
        return cls(own, inputs.get(GROUPS), inputs.get(ROWS))

    def by_row(self, values: Tensor) -> Tensor:
        """Add up values that are laid out as the labels are."""
        values = values.to(self.groups.device, torch.promote_types(values.dtype, torch.float32))
        if self.rows is None:
            return values.reshape(len(self.groups), -1).sum(1)
        return values.new_zeros(len(self.groups)).index_add(0, self.rows[0], values.flatten())

    def can_be_cut(self) -> bool:
        parts = [v for v in self.inputs.values() if isinstance(v, list) or _has_rows(v)]
        return self.rows is None and all(len(part) == len(self.groups) for part in parts)

    def only(self, rows: list[int]) -> dict[str, Any]:
        """Return inputs whose loss is that of these rows."""
        if self.can_be_cut():
            return {key: _rows_of(value, rows) for key, value in self.inputs.items()}
        labels = self.inputs.get("labels")
        if labels is None or getattr(self.inputs.get("input_ids"), "shape", ()) != labels.shape:
            raise ValueError(
                f"the inputs {list(self.inputs)} cannot be cut into each group's rows; "
                "override `score` for this model"
            )
        places = torch.arange(len(labels), device=labels.device)[:, None]
        kept = torch.isin(places if self.rows is None else self.rows, labels.new_tensor(rows))
        return self.inputs | {"labels": labels.masked_fill(~kept, IGNORED)}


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


def _has_rows(value: Any) -> bool:
    return getattr(value, "ndim", 0) > 0


def _rows_of(value: Any, rows: list[int]) -> Any:
    if isinstance(value, list):
        return [value[row] for row in rows]
    if isinstance(value, Mapping):
        return {key: _rows_of(part, rows) for key, part in value.items()}
    return value[rows] if _has_rows(value) else value


def _distinct(labels: list[Any]) -> list[Any]:
    found = set(labels) - {None, IGNORED}
    return sorted(found, key=lambda x: (False, x) if isinstance(x, int) else (True, str(x)))
