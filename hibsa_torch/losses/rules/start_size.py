"""`scale="start"`: each group's running size after the first batches that hold it."""

from typing import TypedDict

import torch
from torch import Tensor

from ..inputs.grouping import SOME_SAMPLES
from .group_noise import OUTLIER
from .rule import zeros

# By then a model has lost its random offsets but learned little. The mean remembers the second
# number of batches.
BATCHES, REMEMBERED = 30, 10
NAMES = ("start_size", "start_batches")


class State(TypedDict):
    start_size: Tensor
    start_batches: Tensor


def init(like: Tensor) -> State:
    return zeros(like, NAMES)


def update(state: State, means: Tensor, counts: Tensor) -> State:
    size, sizes = state["start_size"], means.abs()
    usable = (counts > SOME_SAMPLES) & (sizes > 0) & (sizes < torch.inf)
    usable &= state["start_batches"] < BATCHES
    batches = state["start_batches"] + usable
    sizes = torch.where(size > 0, sizes.minimum(OUTLIER * size), sizes)
    size = torch.where(usable, size + (sizes - size) / batches.clamp(max=REMEMBERED), size)
    return {"start_size": size, "start_batches": batches}


def divisors(state: State) -> Tensor:
    return state["start_size"].masked_fill(state["start_size"] == 0, 1)
