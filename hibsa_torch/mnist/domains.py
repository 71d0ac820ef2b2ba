"""The paper's two domains: few images of the digits 0-4, and many of 5-9."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from .data import Dataset, Split

NAMES = ("labels 0-4", "labels 5-9")
TRAIN_SIZES = (5_000, 25_000)
TEST_SIZES = (1_000, 5_000)  # MNIST's test set has only 4,861 images of 5-9: all are used


def domain_of(labels: Tensor) -> Tensor:
    """Return the group ids: 0 for the labels 0-4 and 1 for 5-9."""
    return (labels >= 5).long()


def two_domains(data: Dataset) -> Dataset:
    """Keep the paper's number of images of each domain, or all if there are fewer."""
    train = data.train[domain_subset(domain_of(data.train.labels), TRAIN_SIZES)]
    test = data.test[domain_subset(domain_of(data.test.labels), TEST_SIZES)]
    return replace(data, train=train, test=test)


def domain_subset(domains: Tensor, sizes: Sequence[int]) -> Tensor:
    """Return a mask of evenly spaced images of each domain.

    The first images would not be typical: MNIST's test file starts with its harder writers.
    """
    keep = torch.zeros_like(domains, dtype=torch.bool)
    for domain, size in enumerate(sizes):
        members = (domains == domain).nonzero()[:, 0]
        if len(members) == 0:
            raise ValueError(f"the data have no image with {NAMES[domain]}")
        size = min(size, len(members))
        keep[members[torch.arange(size) * len(members) // size]] = True
    return keep


@torch.no_grad()
def domain_accuracies(model: nn.Module, split: Split) -> list[float]:
    """Return the model's accuracy on each of the two domains."""
    right = model(split.inputs()).argmax(-1) == split.labels
    domains = domain_of(split.labels)
    return [int(right[domains == d].sum()) / int((domains == d).sum()) for d in range(len(NAMES))]


class BalancedSampler:
    """Draws the same number of samples from every group, with replacement."""

    def __init__(self, groups: Tensor, per_group: int, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self._members = [(groups.cpu() == group).nonzero()[:, 0] for group in groups.cpu().unique()]
        self._per_group = per_group

    def draw(self) -> Tensor:
        places = partial(torch.randint, size=(self._per_group,), generator=self.generator)
        return torch.cat([members[places(len(members))] for members in self._members])
