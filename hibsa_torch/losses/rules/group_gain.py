"""The rates of `rho="auto"` for group weights. With level the size of the gaps between groups,

    step = STEP * gain * |c|^2 / level        recenter = RECENTER * gain^2

The gain rises for as long as y is pushed significantly, and falls otherwise. Its ceiling drops
below a gain that makes y oscillate. docs/losses.md has every formula.
"""

from typing import Any, TypedDict

import torch
from torch import Tensor

from . import group_noise
from .rule import zeros
from .weights import MEMORY, Groups

# At a gain of 1, a loss one level above the mean adds this share of a typical weight at once.
STEP, RECENTER = 0.075, 0.004
# A quarter of the smoothing's rate is critical damping. A faster centre would overshoot.
FASTEST = (1 - MEMORY) / 4
# The gain's rates of change for a step.
RISE, FALL, MOST_GAIN = 0.02, -0.014, 10.0
# A short run has no time to raise the gain, and one that is too high soon falls.
FIRST_GAIN = MOST_GAIN / 2
# Gaps below the first share of the losses no longer lengthen the step. A push below the second
# share of the gaps is settled: a gain that went on rising would pass the limit of stability unseen.
LEAST_GAP, SETTLED = 0.05, 3e-4
# A push must repeat this share of the batches' variance. An oscillation adds to that variance, so
# it fails even if its period makes the push look the same at every slow update.
ABOVE_NOISE = 0.2
# An oscillation is setting in when that variance jumps by this share of itself plus the level's
# square. The gain's ceiling then drops, and returns at the second rate as the model changes.
ONSET, RECOVERY = 0.5, 5e-4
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
    size: Tensor  # the level over the gain's ceiling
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
    level, measured = square.sqrt(), group_noise.measured(state, batch, expected, square)
    noise, peak = measured["noise"], torch.maximum(state["peak"], level)
    quiet = (QUIET * peak / noise.sqrt()).nan_to_num(1)
    is_noisy = quiet < 1
    # The sum of squares is one over the number of groups that share the weight.
    unit_step = STEP * center.dot(center) / level

    push = ((y - center) / step).nan_to_num(0, 0, 0)
    chance = ABOVE_NOISE * noise + SETTLED**2 * square
    change = torch.where(_repeated(state, push, is_noisy) > chance, RISE, FALL)
    gain = torch.where(step > 0, step / unit_step * (change * elapsed).exp(), FIRST_GAIN)
    least_gain = level / peak
    ceiling = _ceiling(state, gain, noise, square, elapsed).maximum(least_gain)
    # Regrets are meant to end level, so none of their gaps is wide.
    is_wide = _is_wide(losses) & (not isinstance(batch.reference, Tensor))
    gain = gain.clamp(least_gain, ceiling.minimum(quiet).clamp(min=1).where(is_wide, ceiling))
    haste = gain.nan_to_num(1).clamp(min=1)

    # Under noise, a gap that turns out to be wide takes back what the haste has done.
    patient = state["patient_center"].where(state["patient_center"].any() & is_noisy, center)
    patient = patient + RECENTER * elapsed * (y - center) / haste
    has_size = level / gain > torch.finfo(y.dtype).tiny ** 0.5
    return measured | {
        "step": torch.where(has_size, gain * unit_step, 0),
        "recenter": (RECENTER * haste.maximum(quiet).square()).clamp(max=FASTEST),
        "center": center.lerp(patient, rate * (is_wide & is_noisy)),
        "patient_center": patient,
        "square": square,
        "peak": peak,
        "size": torch.where(has_size, level / ceiling, 0),
        "push": state["push"].lerp(push, rate),
    }


def _repeated(state: State, push: Tensor, is_noisy: Tensor) -> Tensor:
    """How much of its trend the push repeats. On exact batches, one that halves needs no help."""
    trend = state["push"]
    # A push that rounds to zero because the step is tiny must not pass for settled.
    rounding = torch.finfo(push.dtype).eps / state["step"]
    return push.where(is_noisy, push - trend / 2).dot(trend) + rounding.square()


def _ceiling(state: Any, gain: Tensor, noise: Tensor, square: Tensor, elapsed: Tensor) -> Tensor:
    """A gap that closes slowly would raise the gain again and again past a fast one's limit."""
    ceiling = (state["square"].sqrt() / state["size"]).nan_to_num(MOST_GAIN)
    is_known = state["steps"] > group_noise.REMEMBERED
    is_onset = is_known & (noise - state["noise"] > ONSET * (state["noise"] + square))
    # The gain of a settled run is tiny, and a jump in its data is not that gain's doing.
    lowered = ceiling.minimum(gain.clamp(min=1)) * (-RISE * elapsed).exp()
    return lowered.where(is_onset, ceiling * (RECOVERY * elapsed).exp()).clamp(max=MOST_GAIN)


def _is_wide(losses: Tensor) -> Tensor:
    share = min(max(WIDE_PER_GROUP * len(losses), LEAST_WIDE), MOST_WIDE)
    return losses.amax() - losses.median() > share * losses.abs().amax()
