"""Worst-group fine-tuning under TRL's `SFTTrainer`."""

import copy
from collections.abc import Sized
from typing import Any

import datasets
from trl import SFTTrainer

from .huggingface import WorstGroupMixin
from .huggingface_data import column_of


class RobustSFTTrainer(WorstGroupMixin, SFTTrainer):
    """`trl.SFTTrainer` for the worst group. With `packing`, each group is packed by itself."""

    def _unlogged_loss(self, model: Any, inputs: dict[str, Any]) -> Any:
        """A call that only we need must not enter TRL's means of entropy and accuracy."""
        logged = copy.deepcopy(self._metrics)  # type: ignore[has-type]
        try:
            return super()._unlogged_loss(model, inputs)
        finally:
            self._metrics = logged

    def _prepare_dataset(
        self, dataset: Any, processing_class: Any, args: Any, packing: bool, *rest: Any
    ) -> Any:
        prepare, name = super()._prepare_dataset, self.group_column
        if not packing:
            return prepare(dataset, processing_class, args, packing, *rest)
        if not isinstance(dataset, Sized):
            raise ValueError("packing a stream would mix its groups; pass packing=False")
        rows: dict[Any, list[int]] = {}
        for row, group in enumerate(column_of(dataset, name)):
            rows.setdefault(group, []).append(row)
        parts, feature = [], dataset.features[name]  # type: ignore[attr-defined]
        for group, own in rows.items():
            part = prepare(dataset.select(own), processing_class, args, packing, *rest)  # type: ignore[attr-defined]
            parts.append(part.add_column(name, [group] * len(part), feature=feature))
        return datasets.concatenate_datasets(parts)
