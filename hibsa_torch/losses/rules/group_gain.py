"""The rates of `rho="auto"` for group weights. With level the size of the gaps between groups,

    step = STEP * gain * |c|^2 / level        recenter = RECENTER * gain^2

The gain grows with the significance of the push on y, and fades without one. Its ceiling drops
below a gain that makes y oscillate. docs/internals.md has every formula.
"""

from typing import Any, TypedDict

import torch
from torch import Tensor

from . import group_noise
from .rule import Single
from .weights import MEMORY, Groups

# At a gain of 1, a loss one level above the mean adds this share of a typical weight at once.
STEP, RECENTER = 0.075, 0.004
# A quarter of the smoothing's rate is critical damping. A faster centre would overshoot.
FASTEST = (1 - MEMORY) / 4
# The gain's fastest change for a step. With no push it fades at the second rate, which is slow
# since a gap hides in the noise long before it has closed.
RISE, FADE, MOST_GAIN = 0.02, 0.005, 10.0
# Gaps below the first share of the losses no longer lengthen the step. A push below the second
# share of the gaps is settled: a gain that went on rising would pass the limit of stability unseen.
LEAST_GAP, SETTLED = 0.05, 3e-4
# A push counts in full if it repeats this share of the batches' variance. An oscillation adds to
# that variance, so it fails even if its period makes the push look the same at every slow update.
ABOVE_NOISE = 0.5
# An oscillation is setting in when that variance jumps by this share of itself plus the level's
# square. Heavy tails often make such a jump, so one that is not smooth must be larger.
SMOOTH_ONSET, ROUGH_ONSET = 0.5, 4.0
# The gain's ceiling then drops, and returns at this rate as the model changes.
RECOVERY = 5e-4
# A worst loss far above the median mostly has a higher floor, as from wrong labels, and haste only
# harms the other groups. The worst of more groups lies further out, so far is this share of it for
# each group, within the two limits.
WIDE_PER_GROUP, LEAST_WIDE, MOST_WIDE = 1 / 24, 1 / 6, 1 / 3
# Batches whose noise is below this share of the peak are nearly exact, and haste is safe.
QUIET = 0.05


class State(TypedDict):
    step: Single  # 1 / gamma
    recenter: Single
    square: Single  # of the level
    peak: Single  # the highest level so far
    gain_ceiling: Single  # or zero, before there is one
    push: Tensor  # the trend of y - c, in the losses' unit
    patient_center: Tensor  # where the centre would be at a gain of 1


def adapted(state: Any, batch: Groups, latest: Groups, expected: Tensor) -> dict[str, Tensor]:
    """Return what changes, given the pooled batches, the last of them, and the losses before."""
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
    significance = _repeated(state, push, is_noisy) / (ABOVE_NOISE * noise + SETTLED**2 * square)
    change = (RISE * significance.nan_to_num(0) - FADE).clamp(-RISE, RISE)
    # Regrets are meant to end level, so their gaps count from the start, and none is wide.
    is_regret = isinstance(batch.reference, Tensor)
    first_gain = MOST_GAIN if is_regret else 1.0
    gain = torch.where(step > 0, step / unit_step * (change * elapsed).exp(), first_gain)
    least_gain = level / peak
    is_smooth = group_noise.moves_smoothly(state, batch, latest, expected)
    jump = (noise - state["noise"]) / (state["noise"] + square)
    is_onset = jump > torch.where(is_smooth, SMOOTH_ONSET, ROUGH_ONSET)
    ceiling = _ceiling(state, gain, is_onset, elapsed).maximum(least_gain)
    is_wide = _is_wide(losses) & (not is_regret)
    gain = gain.clamp(least_gain, ceiling.minimum(quiet).clamp(min=1).where(is_wide, ceiling))
    haste = gain.nan_to_num(1).clamp(min=1)

    # Under noise, a gap that turns out to be wide takes back what the haste has done.
    patient = state["patient_center"].where(state["patient_center"].any() & is_noisy, center)
    patient = patient + RECENTER * elapsed * (y - center) / haste
    has_level = level / gain > torch.finfo(y.dtype).tiny ** 0.5
    return measured | {
        "step": torch.where(has_level, gain * unit_step, 0),
        "recenter": (RECENTER * haste.maximum(quiet).square()).clamp(max=FASTEST),
        "center": center.lerp(patient, rate * (is_wide & is_noisy)),
        "patient_center": patient,
        "square": square,
        "peak": peak,
        "gain_ceiling": torch.where(has_level, ceiling, 0),
        "push": state["push"].lerp(push, rate),
    }


def _repeated(state: State, push: Tensor, is_noisy: Tensor) -> Tensor:
    """How much of its trend the push repeats. On exact batches, one that halves needs no help."""
    trend = state["push"]
    # A push that rounds to zero because the step is tiny must not pass for settled.
    rounding = torch.finfo(push.dtype).eps / state["step"]
    return push.where(is_noisy, push - trend / 2).dot(trend) + rounding.square()


def _ceiling(state: Any, gain: Tensor, is_onset: Tensor, elapsed: Tensor) -> Tensor:
    """A gap that closes slowly would raise the gain again and again past a fast one's limit."""
    ceiling = torch.where(state["gain_ceiling"] > 0, state["gain_ceiling"], MOST_GAIN)
    # The gain of a settled run is low, and a jump in its data is not that gain's doing.
    is_too_high = is_onset & (gain > 1) & (state["steps"] > group_noise.REMEMBERED)
    lowered = ceiling.minimum(gain) * (-RISE * elapsed).exp()
    return lowered.where(is_too_high, ceiling * (RECOVERY * elapsed).exp()).clamp(max=MOST_GAIN)


def _is_wide(losses: Tensor) -> Tensor:
    share = min(max(WIDE_PER_GROUP * len(losses), LEAST_WIDE), MOST_WIDE)
    return losses.amax() - losses.median() > share * losses.abs().amax()
