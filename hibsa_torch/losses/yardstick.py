"""The size by which `rho="auto"` divides y's gradient.

A running root mean square alone would fall to zero as exact gradients converge, and the step would
grow until y chatters. Its peak alone would be far too large after a distant start. So the
yardstick lies between the two: it shrinks while y keeps being pushed one way, and grows back when
the push changes sides. It may outgrow the peak by as much as quiet batches have raised the gain,
in case that is what makes y swing.
"""

from torch import Tensor

# The three rates are for one step. The growth is the faster, so that a push that changes sides
# more than a quarter of the time lowers the gain.
SHRINK, GROW = 0.99, 1.03
LEVEL_RATE = 0.01
TREND_RATE = 0.02
NOISE_RATE = 0.03
# Below this share of the peak, batch noise allows a larger gain, up to this factor.
QUIET, BOLDEST = 0.05, 5.0


def updated(size: Tensor, level: Tensor, most: Tensor, steady: Tensor, steps: float) -> Tensor:
    """Return the yardstick `steps` later. `steady` says that the push agrees with its trend."""
    grow, shrink = GROW**steps, SHRINK**steps
    return (size * (grow + (shrink - grow) * steady)).clamp(level, most)


def boldness(peak: Tensor, noise: Tensor) -> Tensor:
    """Return the factor on the gain, given the variance of the batch noise."""
    return (QUIET * peak / noise.sqrt()).nan_to_num(1).clamp(1, BOLDEST)


def over(rate: float, steps: float) -> float:
    """Return the rate of one update that stands for this many."""
    return 1 - (1 - rate) ** steps
