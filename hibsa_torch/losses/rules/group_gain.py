"""The rates of `rho="auto"` for group weights. With level the size of the gaps between groups,

    step = GAIN * |c|^2 / size        recenter = RECENTER * gain^2        gain = level / size

The size starts at the level, and shrinks for as long as y is pushed significantly.
docs/losses.md has every formula.
"""

from typing import Any, TypedDict

import torch
from torch import Tensor

from . import group_noise
from .rule import zeros
from .weights import MEMORY, Groups

# A loss one size above the mean gains its group this share of a typical weight at once.
GAIN = 0.075
# The size's rates of change for a step. It may fall this many times below the gaps.
SHRINK, GROW, MOST_GAIN = -0.02, 0.014, 10.0
RECENTER = 0.004
# A quarter of the smoothing's rate is critical damping. A faster centre would overshoot.
FASTEST = (1 - MEMORY) / 4
# Gaps below the first share of the losses no longer raise the gain. A push below the second share
# of the gaps is settled: a gain that went on rising would pass the limit of stability unseen.
LEAST_GAP, SETTLED = 0.05, 3e-4
# A worst loss far above the median mostly has a higher floor, as from wrong labels, and haste only
# harms the other groups. The worst of more groups lies further out, so far is this share of it for
# each group, within the two limits.
WIDE_PER_GROUP, LEAST_WIDE, MOST_WIDE = 1 / 24, 1 / 6, 1 / 3
# Batches whose noise is below this share of the peak are nearly exact, and haste is safe.
QUIET = 0.05


class State(TypedDict):
    step: Tensor  # 1 / gamma
    recenter: Tensor
    square: Tensor  # of the level
    peak: Tensor  # the highest level so far
    size: Tensor
    push: Tensor  # the trend of y - c, in the losses' unit
    patient_center: Tensor  # where the centre would be at a gain of 1


def init(like: Tensor) -> State:
    return zeros(like, ("push", "patient_center"), ("square", "peak", "size", "step", "recenter"))


def adapted(state: Any, batch: Groups, expected: Tensor) -> dict[str, Tensor]:
    """Return what changes, given the pooled batches and the losses from before them."""
    y, center, losses, step = state["weights"], state["center"], state["last_losses"], state["step"]
    elapsed, rate = group_noise.pace(state)
    least = LEAST_GAP * y.dot((losses + batch.reference).abs())
    square = y.dot((losses - y.dot(losses)).square()) + least.square()
    square = state["square"].lerp(square, rate)
    level, noise = square.sqrt(), group_noise.measured(state, batch, expected, square)
    peak = torch.maximum(state["peak"], level)
    quiet = (QUIET * peak / noise["noise"].sqrt()).nan_to_num(1)

    push = ((y - center) / step).nan_to_num(0, 0, 0)
    change = torch.where(_is_significant(push, state["push"], step, square), SHRINK, GROW)
    size = torch.where(step > 0, state["size"] * (change * elapsed).exp(), level)
    if isinstance(batch.reference, Tensor):
        # Regrets are meant to end level, so every gap counts, even one that noise hides.
        size, is_wide = size.masked_fill(quiet < 1, 0), torch.zeros_like(quiet, dtype=torch.bool)
    else:
        is_wide = _is_wide(losses)
    allowed = torch.where(is_wide, quiet.clamp(1, MOST_GAIN), MOST_GAIN)
    size = size.clamp(level / allowed, peak)
    gain = (level / size).nan_to_num(1).clamp(min=1)

    # A gap that turns out to be wide takes back what the haste has done.
    patient = torch.where(state["patient_center"].any(), state["patient_center"], center)
    patient = patient + RECENTER * elapsed * (y - center) / gain
    has_size = size > torch.finfo(y.dtype).tiny ** 0.5
    return noise | {
        # The sum of squares is one over the number of groups that share the weight.
        "step": torch.where(has_size, GAIN * center.dot(center) / size, 0),
        "recenter": (RECENTER * gain.maximum(quiet).square()).clamp(max=FASTEST),
        "center": center.lerp(patient, rate * (allowed == 1)),
        "patient_center": patient,
        "square": square,
        "peak": peak,
        "size": size,
        "push": state["push"].lerp(push, rate),
    }


def _is_significant(push: Tensor, trend: Tensor, step: Tensor, square: Tensor) -> Tensor:
    """Noise seldom repeats half its own trend, and nor does a gap that is being answered."""
    # A push that rounds to zero because the step is tiny must not pass for settled.
    rounding = torch.finfo(push.dtype).eps / step
    return (push - trend / 2).dot(trend) + rounding.square() > SETTLED**2 * square


def _is_wide(losses: Tensor) -> Tensor:
    share = min(max(WIDE_PER_GROUP * len(losses), LEAST_WIDE), MOST_WIDE)
    return losses.amax() - losses.median() > share * losses.abs().amax()
