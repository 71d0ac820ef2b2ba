"""`scale="start"`: each group's size, from the first batches that hold it.

The first losses show how hard a task is, unless the model's random outputs are larger than its
targets. Such a loss collapses early. So under `rho="auto"` the size is the mean of the first few
batches, and early in the run at most a multiple of the recent loss. A smaller size means longer
steps, so it goes back up if the loss rises far above it.
"""

from typing import Any, TypedDict

import torch
from torch import Tensor

from ..inputs.grouping import SOME_SAMPLES
from .group_noise import OUTLIER
from .rule import changed_where

# The mean takes this many batches, and ends once it has this relative error.
FEWEST_BATCHES, MOST_BATCHES, STANDARD_ERROR = 5, 30, 0.15
EARLY_BATCHES, MOST_OVER_RECENT, LEAST_OF_FIRST = 150, 5.0, 0.1
# A recent loss this many times the size shows that the steps have become too long.
UNSTABLE = 2.0
REMEMBERED_BATCHES = 10
# A statistic. Its rows: the mean of the fewest batches, the recent loss, and squared deviations.
MEANS, ROWS = "start_means", 3


class State(TypedDict):
    start_size: Tensor
    start_batches: Tensor


def plain_update(state: State, means: Tensor, counts: Tensor) -> Any:
    """With a number for rho, the size is the recent loss after the most batches."""
    size = state["start_size"]
    usable = _has_size(means, counts) & (state["start_batches"] < MOST_BATCHES)
    batches = state["start_batches"] + usable
    change = (_clipped(means.abs(), size) - size) / batches.clamp(max=REMEMBERED_BATCHES)
    return {"start_size": torch.where(usable, size + change, size), "start_batches": batches}


def auto_update(state: Any, means: Tensor, counts: Tensor) -> Any:
    size, batches = state["start_size"], state["start_batches"]
    first, recent, scatter = state[MEANS]
    # A size that was loaded without these means is final.
    usable = _has_size(means, counts) & ((batches == 0) | (first > 0))
    sizes, batches = means.abs(), batches + usable
    # The first batch has no past to be judged by, so the second judges it.
    size, recent = (t.minimum(OUTLIER * sizes).where(batches == 2, t) for t in (size, recent))
    sizes = _clipped(sizes, recent)
    recent = recent.lerp(sizes, 1 / batches.clamp(1, REMEMBERED_BATCHES))

    is_first = batches <= FEWEST_BATCHES
    is_rough = (scatter > (STANDARD_ERROR * (batches - 1)).square()) & (batches <= MOST_BATCHES)
    size = size.lerp(sizes, (is_first | is_rough) / batches.clamp(min=1))
    scatter = scatter + (is_first | is_rough) * (sizes / size - 1).square()
    first = size.where(is_first, first)

    size = size.minimum(MOST_OVER_RECENT * recent).where(batches <= EARLY_BATCHES, size)
    size = size.maximum((recent / UNSTABLE).clamp(LEAST_OF_FIRST * first, first))
    rows = torch.stack([first, recent, scatter])
    changed = {"start_size": size, "start_batches": batches, MEANS: rows}
    return changed_where(usable, changed, {name: state[name] for name in changed})


def divisors(state: State) -> Tensor:
    return state["start_size"].masked_fill(state["start_size"] == 0, 1)


def _has_size(means: Tensor, counts: Tensor) -> Tensor:
    return (counts > SOME_SAMPLES) & (means != 0) & (means.abs() < torch.inf)


def _clipped(sizes: Tensor, past: Tensor) -> Tensor:
    return torch.where(past > 0, sizes.minimum(OUTLIER * past), sizes)
