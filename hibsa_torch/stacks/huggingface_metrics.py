"""Each group's figures in an evaluation by Hugging Face's `Trainer`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor

from ..evaluation import GroupMeans
from .huggingface_losses import Split

Metrics = dict[str, Any]


class GroupFigures:
    """Collects a line for each evaluated row: its group, loss, count and right answers.

    Attributes:
        of_user: each group's results of `compute_metrics`, by its id.
    """

    def __init__(self) -> None:
        self._lines: list[Tensor] = []
        self.of_user: dict[int, Metrics] = {}

    def add(self, groups: Tensor, split: Split, gather: Callable[[Tensor], Tensor]) -> None:
        correct = split.counts * torch.nan if split.correct is None else split.correct
        columns = (groups, split.means + split.rest, split.counts, correct)
        self._lines.append(gather(torch.stack([part.float() for part in columns], 1)).cpu())

    def rows(self) -> dict[int, np.ndarray]:
        """Return the marks of each group's rows."""
        groups = torch.cat(self._lines)[:, 0].long() if self._lines else torch.zeros(0)
        return {id_: (groups == id_).numpy() for id_ in groups[groups >= 0].unique().tolist()}

    def for_each_group(self, compute: Callable[..., Metrics]) -> Callable[..., Metrics]:
        """Wrap `compute_metrics`. The whole comes last, in case the function writes a file."""

        def wrapped(whole: Any) -> Metrics:
            for id_, rows in self.rows().items():
                self.attempt(id_, lambda rows=rows: compute(_of_rows(whole, rows)))  # type: ignore[misc]
            return compute(whole)

        return wrapped

    def attempt(self, id_: int, compute: Callable[[], Metrics]) -> None:
        try:
            self.of_user[id_] = compute()
        except Exception as error:  # as from an AUC on one class, which must not end the run
            warnings.warn(f"a group is left without metrics: {error!r}", stacklevel=2)

    def metrics(self, names: list[str], trained: int, higher_is_better: dict[str, bool]) -> Metrics:
        """Return "<name>_<metric>", and "worst_<metric>" for those whose direction is given."""
        if not self._lines:
            return {}
        groups, losses, counts, correct = torch.cat(self._lines).double().T
        evaluated = set(self.rows())
        shown, table = sorted({*range(trained), *evaluated}), {}
        for metric, values in (("loss", losses), ("accuracy", correct / counts.clamp(min=1))):
            if metric == "loss" or not values.isnan().any():
                means = GroupMeans(len(names), higher_is_better=False, distributed=False)
                means.update(values, groups.long(), sample_weights=counts)
                by_name = means.compute()
                table[metric] = {id_: by_name[str(id_)] for id_ in shown}
        for metric in dict.fromkeys(key for found in self.of_user.values() for key in found):
            own = {id_: found[metric] for id_, found in self.of_user.items() if metric in found}
            table[metric] = transformers.trainer_utils.denumpify_detensorize(own)
        found = {f"{names[i]}_{key}": v for key, own in table.items() for i, v in own.items()}
        for metric in table.keys() & higher_is_better.keys():
            known = [v for id_, v in table[metric].items() if id_ in evaluated]
            if known:
                worst = np.min if higher_is_better[metric] else np.max
                found[f"worst_{metric}"] = float(worst(known))
        return found


def _of_rows(whole: Any, rows: np.ndarray) -> Any:
    parts = (whole.predictions, whole.label_ids, whole.inputs, whole.losses)
    return transformers.EvalPrediction(*(_picked(part, rows) for part in parts))


def _picked(values: Any, rows: np.ndarray) -> Any:
    """A list holds one entry for each batch, as with `eval_do_concat_batches=False`."""
    if isinstance(values, dict):
        return {key: _picked(part, rows) for key, part in values.items()}
    if isinstance(values, list) and sum(map(_length, values)) == len(rows):
        marks = np.split(rows, np.cumsum(list(map(_length, values)))[:-1])
        return [_picked(part, own) for part, own in zip(values, marks, strict=True) if own.any()]
    if isinstance(values, tuple | list):
        return type(values)(_picked(part, rows) for part in values)
    return values if values is None else values[rows]


def _length(batch: Any) -> int:
    return _length(batch[0]) if isinstance(batch, tuple | list) else len(batch)
