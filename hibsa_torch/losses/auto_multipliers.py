"""`rho="auto"` for multipliers.

As for group weights it is y = prox(c + constraints / gamma) on smoothed values, with a centre c
that follows y. Each constraint has its own gamma, in the loss's unit over the square of its own.
"""

import torch
from torch import Tensor

from . import yardstick

# A violation of one yardstick raises a multiplier at once by this share of its natural size,
# which is the loss over the yardstick, and by this share of itself. The second lets it reach any
# size, and is small because it compounds while a slow x catches up.
GAIN, GROWTH = 0.04, 0.2
# Well below the smoothing's rate, or the lag would undo the damping.
RECENTER = 0.02
# A multiplier that starts away from zero is taken to be about right: at first, violations that
# cost less than this share of the loss count as small.
WARM_START = 0.1
# A value this far below its root mean square is falling fast enough, and one this far below its
# yardstick is rounding. Neither is a reason to raise the gain.
FALLING, SETTLED = 0.2, 1e-5
# Under batch noise an inequality is aimed this many standard errors of its smoothed value inside
# the bound. Aimed at the bound itself, half of all runs would end just outside.
MARGIN = 0.15
# A first loss of exactly zero says nothing about its unit.
GUESSED_UNIT = 1.0

STATISTICS = ("unit", "size", "trend")


def step_and_statistics(
    old: dict[str, Tensor], new: dict[str, Tensor], steps: float, batch: int
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return 1 / gamma for each constraint, and the statistics that change.

    Args:
        old: the state before this batch.
        new: the running "mean", "noise", "square", "peak" and "loss".
        steps: the number of steps for which one visit of a constraint stands.
        batch: the number of constraints that share the loss between them.
    """
    first, center, loss = old["visits"] == 0, old["center"], new["loss"]
    warm = torch.where(first & (center != 0), WARM_START * loss / center.abs(), 0)
    peak, push = torch.maximum(new["peak"], warm), old["weights"] - center
    size = torch.where(first, peak, old["size"])
    steady = (push * old["trend"] >= 0) & (new["mean"].abs() > SETTLED * size)
    level = new["square"].sqrt()
    updated = yardstick.updated(size, level, peak, new["noise"], steady, steps)
    size = torch.where(new["mean"].abs() < FALLING * level, torch.maximum(size, updated), updated)
    unit = torch.maximum(old["unit"], torch.where(first & (loss == 0), GUESSED_UNIT, loss))
    gain = GAIN * yardstick.boldness(peak, new["noise"]).square()
    step = ((gain * unit / (batch * size) + GROWTH * center.abs()) / size).nan_to_num(0, posinf=0)
    trend = old["trend"].lerp(push, yardstick.over(yardstick.TREND_RATE, steps))
    return step, {"unit": unit, "peak": peak, "size": size, "trend": trend}
