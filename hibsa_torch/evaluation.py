"""Each group's mean over a whole data set."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ._plain_parts import refuse_old_pickle
from ._ranks import Ranks, every_ranks, own_rank
from ._tensors import to_tensor
from .losses.inputs.grouping import SOME_SAMPLES, Grouping, joined
from .losses.inputs.names import names_and_count

_MARKS = (0, 1, 100)
_WHICH_IS_WORST = (
    "the values are marks of right and wrong, so the worst group could be the lowest or the "
    "highest. Pass higher_is_better=True to GroupMeans for an accuracy, or False for an error rate"
)


class GroupMeans:
    """Collects a value for each sample, such as its loss or whether it is right, batch by batch.

    The result depends neither on the batching, nor on the order, nor on how ranks share the data.

    Args:
        num_groups: as for `RobustLoss`.
        higher_is_better: whether the worst group is the lowest, as for an accuracy. By default
            it is the highest, and marks of right and wrong, which could be either, are refused.
        distributed: as for `RobustLoss`. Only `compute` contacts the other ranks.

    Example:
        >>> accuracy = GroupMeans(["cats", "dogs"], higher_is_better=True)
        >>> accuracy.update([True, True, False], ["cats", "dogs", "dogs"])
        >>> accuracy.update([True], ["cats"])
        >>> found = accuracy.compute()
        >>> found["cats"], found["dogs"], found["worst"], found["mean"]
        (1.0, 0.5, 0.5, 0.75)
    """

    def __init__(
        self,
        num_groups: int | Iterable[str],
        *,
        higher_is_better: bool | None = None,
        distributed: Ranks = True,
    ) -> None:
        self.names, size = names_and_count(num_groups)
        self.higher_is_better, self.distributed = higher_is_better, distributed
        self._zeros = torch.zeros(size, dtype=torch.double, device="cpu")
        self._grouping = Grouping(self.names, self._zeros)
        self.reset()

    def reset(self) -> None:
        """Forget all samples."""
        self._totals, self._is_graded = torch.stack([self._zeros, self._zeros]), False
        # The batches that came with an index: it, whether the labels are a matrix, and their parts.
        self._indexed: list[tuple[Any, ...]] = []

    def update(
        self,
        values: Any,
        groups: Any = None,
        *,
        sample_weights: Any = None,
        membership: Any = None,
        index: Any = None,
    ) -> None:
        """Add a batch, given as to `RobustLoss`. This waits for the device.

        With `index`, each sample's number in the data set, a sample counts once however often it
        comes. `DistributedSampler` repeats some to give all ranks as many.
        """
        if (groups is None) == (membership is None):
            raise ValueError("pass either groups or membership")
        values = to_tensor(values) if hasattr(values, "shape") else joined("values", values)
        if values.dtype == torch.bool and self.higher_is_better is None:
            raise ValueError(_WHICH_IS_WORST)
        values = values.detach().to("cpu").double()
        weights = None if sample_weights is None else to_tensor(sample_weights)
        labels = self._grouping.as_tensor(groups if membership is None else membership)
        totals = self._added_up(membership is not None, values, labels, weights)  # and checked
        self._is_graded |= not torch.isin(values, values.new_tensor(_MARKS)).all()
        if index is None:
            self._totals += totals
            return
        numbers = to_tensor(index).long().flatten()
        if len(numbers) != len(values):
            raise ValueError(f"index has {len(numbers)} entries for {len(values)} samples")
        parts = numbers, values, labels, weights
        copies = [part if part is None else part.detach().to("cpu", copy=True) for part in parts]
        self._indexed.append((copies[0], membership is not None, *copies[1:]))

    def add_totals(self, sums: Tensor, counts: Tensor) -> None:
        """Add each group's sum of values, and their number."""
        self._is_graded = True
        self._totals += _exact(sums.detach().cpu().double(), counts.cpu().double())

    def compute(self, prefix: str = "") -> dict[str, float]:
        """Return each group's mean by its name or id, the "worst" of them, and their "mean".

        A group without samples has NaN, and is left out of the last two. All ranks must call this.

        Raises:
            ValueError: if all values were marks of right and wrong, and `higher_is_better` is None.
        """
        parts = every_ranks((self._own_totals(), self._is_graded), self.distributed)
        totals = torch.stack([part[0] for part in parts]).sum(0)
        means = totals[0] / totals[1]
        known = means[totals[1] > 0] if totals[1].any() else means
        has_no_direction = self.higher_is_better is None and not any(part[1] for part in parts)
        if has_no_direction and known.min() < known.max():
            raise ValueError(_WHICH_IS_WORST)
        worst = known.min() if self.higher_is_better else known.max()
        found = dict(zip(self.names or range(len(means)), means.tolist(), strict=True))
        for key, value in (("worst", worst), ("mean", known.mean())):
            found[f"{key} of groups" if key in found else key] = value.item()
        return {f"{prefix}{key}": value for key, value in found.items()}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_grouping"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_indexed" not in state:
            raise refuse_old_pickle(self)
        vars(self).update(state, _grouping=Grouping(state["names"], state["_zeros"]))

    def _added_up(self, is_matrix: bool, *batch: Any) -> Tensor:
        add_up = self._grouping.by_membership if is_matrix else self._grouping.by_ids
        return _exact(*add_up(*batch))

    def _own_totals(self) -> Tensor:
        """Of the samples with the same index, only the last one of the last rank counts."""
        own = [batch[0] for batch in self._indexed]
        ranks = every_ranks(torch.cat([self._zeros[:0].long(), *own]), self.distributed)
        distinct, which = torch.cat(ranks).unique(return_inverse=True)
        places = torch.arange(len(which), device="cpu")
        last = torch.zeros_like(distinct).scatter_reduce(0, which, places, "amax")
        is_last = (last[which] == places).split(list(map(len, ranks)))[own_rank(self.distributed)]
        totals, start = self._totals.clone(), 0
        for numbers, is_matrix, *parts in self._indexed:
            kept, start = is_last[start : start + len(numbers)], start + len(numbers)
            if kept.any():
                totals += self._added_up(is_matrix, *(p if p is None else p[kept] for p in parts))
        return totals


def _exact(sums: Tensor, counts: Tensor) -> Tensor:
    return torch.stack([sums, counts.masked_fill(counts < SOME_SAMPLES, 0)])
