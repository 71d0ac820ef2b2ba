"""Running means that skip steps, and the range of sizes that they can hold."""

import torch
from torch import Tensor

# The rates are for one step.
LEVEL_RATE, NOISE_RATE = 0.01, 0.03
# The running scale strays by about this factor from the values' size. In float32 that leaves sizes
# from 1e-17 to 1e17.
HEADROOM = 100
OUT_OF_RANGE = "too small or too large for rho='auto' to square. Change the unit, or use float64"


def over(rate: float, steps: float) -> float:
    """Return the rate of one update that stands for this many."""
    return 1 - (1 - rate) ** steps


def cannot_measure(sizes: Tensor) -> Tensor:
    """Whether values of these sizes have squares too near the ends of their dtype's range."""
    limits = torch.finfo(sizes.dtype)
    too_small = (sizes > 0) & (sizes < HEADROOM * limits.tiny**0.5)
    return too_small | (sizes > limits.max**0.5 / HEADROOM)
