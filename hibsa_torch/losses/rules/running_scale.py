"""The size by which `rho="auto"` divides the gaps between groups.

A running root mean square alone would fall to zero as exact gradients converge, and the step would
grow until y chatters. Its peak alone would be far too large after a distant start. So the
scale lies between the two: it shrinks while y keeps being pushed one way, and grows back when
the push changes sides. In a zigzag it may outgrow the peak by as much as quiet batches have raised
the gain.
"""

import torch
from torch import Tensor

# The three rates are for one step. The growth is the faster, so that a push that changes sides
# more than a quarter of the time lowers the gain.
SHRINK, GROW = 0.99, 1.03
LEVEL_RATE = 0.01
TREND_RATE = 0.02
NOISE_RATE = 0.03
# Below this share of the peak, batch noise allows a larger gain, up to this factor.
QUIET, MOST_QUIET_GAIN = 0.05, 5.0
# Changes from step to step with this share of the mean square show too high a gain. Slower swings
# show too low a one.
ZIGZAG = 0.02
# The running scale strays by about this factor from the values' size. In float32 that leaves sizes
# from 1e-17 to 1e17.
HEADROOM = 100
OUT_OF_RANGE = "too small or too large for rho='auto' to square. Change the unit, or use float64"


def updated(
    size: Tensor, level: Tensor, peak: Tensor, noise: Tensor, steady: Tensor, steps: float
) -> Tensor:
    """Return the running scale `steps` later. `steady` says that the push agrees with its trend."""
    most = torch.where(noise > ZIGZAG * level.square(), quiet_gain(peak, noise) * peak, peak)
    grow, shrink = GROW**steps, SHRINK**steps
    return (size * (grow + (shrink - grow) * steady)).clamp(level, most)


def quiet_gain(peak: Tensor, noise: Tensor) -> Tensor:
    """Return the factor on the gain, given the variance of the batch noise."""
    return (QUIET * peak / noise.sqrt()).nan_to_num(1).clamp(1, MOST_QUIET_GAIN)


def over(rate: float, steps: float) -> float:
    """Return the rate of one update that stands for this many."""
    return 1 - (1 - rate) ** steps


def cannot_measure(sizes: Tensor) -> Tensor:
    """Whether values of these sizes have squares too near the ends of their dtype's range."""
    limits = torch.finfo(sizes.dtype)
    too_small = (sizes > 0) & (sizes < HEADROOM * limits.tiny**0.5)
    return too_small | (sizes > limits.max**0.5 / HEADROOM)
