"""Each group's mean over a whole data set."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ._ranks import Ranks, every_ranks
from ._tensors import to_tensor
from .losses.inputs.grouping import SOME_SAMPLES, Grouping, joined
from .losses.inputs.names import names_and_count


class GroupMeans:
    """Collects a value for each sample, such as its loss or whether it is right, batch by batch.

    The result depends neither on the batching, nor on the order, nor on how ranks share the data.

    Args:
        num_groups: as for `RobustLoss`.
        higher_is_better: whether the worst group is the lowest, as for an accuracy.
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
        higher_is_better: bool = False,
        distributed: Ranks = True,
    ) -> None:
        self.names, size = names_and_count(num_groups)
        self.higher_is_better, self.distributed = higher_is_better, distributed
        self._zeros = torch.zeros(size, dtype=torch.double, device="cpu")
        self._grouping = Grouping(self.names, self._zeros)
        self.reset()

    def reset(self) -> None:
        """Forget all samples."""
        self._totals = torch.stack([self._zeros, self._zeros])
        self._by_index: dict[int, tuple[Tensor, Tensor]] = {}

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
        values = values.detach().to("cpu").double()
        weights = None if sample_weights is None else to_tensor(sample_weights)
        labels = self._grouping.as_tensor(groups if membership is None else membership)
        add_up = self._grouping.by_ids if membership is None else self._grouping.by_membership
        totals = _exact(*add_up(values, labels, weights))  # which checks the whole batch first
        if index is None:
            self._totals += totals
            return
        numbers = to_tensor(index).long().flatten().tolist()
        if len(numbers) != len(values):
            raise ValueError(f"index has {len(numbers)} entries for {len(values)} samples")
        for place, number in enumerate(numbers):
            row = slice(place, place + 1)
            own = _exact(
                *add_up(values[row], labels[row], None if weights is None else weights[row])
            )
            present = own[1].nonzero()[:, 0]
            self._by_index[number] = present, own[:, present]

    def add_totals(self, sums: Tensor, counts: Tensor) -> None:
        """Add each group's sum of values, and their number."""
        self._totals += _exact(sums.detach().cpu().double(), counts.cpu().double())

    def compute(self, prefix: str = "") -> dict[str, float]:
        """Return each group's mean by its name or id, the "worst" of them, and their "mean".

        A group without samples has NaN, and is left out of the last two. All ranks must call this.
        """
        parts = every_ranks((self._totals, self._by_index), self.distributed)
        totals = torch.stack([part[0] for part in parts]).sum(0)
        for present, own in {k: v for part in parts for k, v in part[1].items()}.values():
            totals.index_add_(1, present, own)
        means = totals[0] / totals[1]
        known = means[totals[1] > 0] if totals[1].any() else means
        worst = known.min() if self.higher_is_better else known.max()
        found = dict(zip(self.names or range(len(means)), means.tolist(), strict=True))
        for key, value in (("worst", worst), ("mean", known.mean())):
            found[f"{key} of groups" if key in found else key] = value.item()
        return {f"{prefix}{key}": value for key, value in found.items()}


def _exact(sums: Tensor, counts: Tensor) -> Tensor:
    return torch.stack([sums, counts.masked_fill(counts < SOME_SAMPLES, 0)])
