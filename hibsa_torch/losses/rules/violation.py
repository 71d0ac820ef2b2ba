"""What `rho="auto"` reads from a constraint's values: their level, scale and progress."""

import math
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from .multipliers import SMOOTHING, Constraints, jitter, standard_error
from .rule import changed_where, replaced
from .running_scale import NOISE_RATE

# Under batch noise an inequality is aimed this many standard errors of its smoothed value inside
# the bound. Aimed at the bound itself, half of all runs would end just outside.
MARGIN = 0.15
# A value that keeps its sign for this many steps, and four visits, is no noise.
LASTING, LASTING_VISITS = 30, 4
# The size's rates of change for a step. It shrinks while a lasting value falls slowly, down to
# where the value is mere rounding.
SHRINK, GROW, ROUNDING = -0.01, 0.05, 1e-4
# Roughness is the mean square of the jumps over twice that of the values: 1 for batch noise, 2 for
# a zigzag, and in this range for swings of 6 to 25 steps. The last two show too high a gain, and
# let the size grow to this many times the values.
ZIGZAG, SWINGS, ROOM = 1.6, (0.03, 0.5), 10
# Swings are about zero if their mean has under this share of their mean square. A value falls
# slowly if its square is above this share of the recent ones.
CENTRED, SLOW = 0.1, 0.5
LARGEST_ERROR = 3.0
# Neither a bound that jumps nor the distance of a slack one says anything about the scale. So a
# squared jump counts up to these multiples of the value's square and of the noise, and the square
# of a slack value up to this multiple of the noise.
JUMP_SQUARES, JUMP_NOISES, SLACK_NOISES = 4, 9, 4
# The two means of a lasting value forget at these rates, over its age. Their difference then
# gives the fall over that age, however slow, with this standard error for unit noise and age.
RECENT, EARLIER, FALL_ERROR = 8, 4, 6.4
# x is still on its way while that fall may be this share of all the fall so far. Once it has
# stopped, it is so again only if the fall speeds up: else the multiplier's own rise would pass.
STEADY = 0.3
# A lone value above this many times the running scale is left out. Each such value triples the
# limit, which falls back by 0.1% a step, so that rare events that recur do count.
OUTLIER, WIDENING, NARROWING = 10.0, math.log(3), 0.001
# A first value above this many times the second is forgotten, with all that came from it.
FIRST_OUTLIER = 30.0
_RESTARTED = ("visits", "size", "square", "level", "mean", "age", "highest", "peak")


class State(TypedDict):
    level: Tensor  # the value, smoothed as far as it is noisy
    size: Tensor  # the running scale
    age: Tensor  # steps since the running mean changed its sign
    recent: Tensor
    earlier: Tensor
    highest: Tensor  # of `recent`
    stopped: Tensor  # 1 or 0
    leeway: Tensor  # the logarithm of the factor on `OUTLIER`


class Violation(NamedTuple):
    error: Tensor  # the level over the size
    lasting: Tensor
    steady: Tensor  # whether it may still be falling as it has been
    overshot: Tensor  # whether a large, smooth and lasting value has just changed its sign
    fall_rate: Tensor  # as a share of itself, for a step


def screened(state: Any, batch: Constraints, lag: Tensor) -> tuple[Any, Constraints, Tensor]:
    """Leave out lone outliers, and clip the values that follow one. Also return the last values."""
    values, last, measured = batch.values, state["last"], batch.counts > 0
    restarts = measured & (state["visits"] == 1) & (last.abs() > FIRST_OUTLIER * values.abs())
    state = changed_where(restarts, dict.fromkeys(_RESTARTED, torch.zeros_like(values)), state)
    scale = state["size"].maximum(state["mean"].abs()).maximum(state["square"].sqrt())
    most = (OUTLIER * state["leeway"].exp() * scale).masked_fill(scale == 0, torch.inf)
    follows = last.abs() > most
    is_lone = (values.abs() > most) & ~follows
    leeway = (state["leeway"] - NARROWING * lag).relu() + WIDENING * is_lone
    state = changed_where(measured, {"leeway": leeway, "last": values}, state)
    counts = batch.counts.masked_fill(is_lone, 0)
    batch = replaced(batch, values=values.clamp(-most, most), counts=counts)
    return state, batch, torch.where(follows, state["mean"], last)


def update(
    state: Any, values: Tensor, is_equality: Tensor, lag: Tensor, pace: Tensor
) -> tuple[Violation, dict[str, Tensor]]:
    """Return what the values say, and the entries of the state that change."""
    may_idle = ~is_equality & (state["center"] == 0)
    new, roughness = _smoothed(state, values, is_equality, may_idle, lag)
    idle = may_idle & (new["level"] <= 0)
    new["age"] = age = (state["age"] + lag) * ((new["mean"] * state["mean"] > 0) & ~idle)
    lasting = age > (LASTING_VISITS * lag).clamp(min=LASTING)
    new["size"] = size = _size(state["size"], new, roughness, idle, lasting, lag * pace)

    share, height = lag / (age + lag), new["level"].abs()
    new["recent"] = recent = state["recent"].lerp(height, (RECENT * share).clamp(max=1))
    new["earlier"] = earlier = state["earlier"].lerp(height, (EARLIER * share).clamp(max=1))
    new["highest"] = recent.maximum(state["highest"] * (age > 0))
    fall, total = RECENT * (earlier - recent), new["highest"] - recent
    at_most = fall + FALL_ERROR * (new["noise"] * share).sqrt()
    steady = torch.where(state["stopped"] > 0, fall > total, at_most > STEADY * total)
    new["stopped"] = (lasting & ~steady).to(age.dtype)

    error = (new["level"] / size).nan_to_num(0).clamp(-LARGEST_ERROR, LARGEST_ERROR)
    slow_swing = (age == 0) & (state["age"] > LASTING) & (roughness < SWINGS[0])
    overshot = slow_swing & (state["highest"] > size / 2)
    return Violation(error, lasting, steady, overshot, fall / (recent * age)), new


def _smoothed(
    state: Any, values: Tensor, is_equality: Tensor, may_idle: Tensor, lag: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """Return the running statistics, each of which starts as a plain mean, and the roughness."""
    visits, square = state["visits"] + 1, values.square()
    first, rate = visits == 1, visits.reciprocal().maximum(1 - (1 - NOISE_RATE) ** lag)
    smoothing = torch.where(first, 1, 1 - (1 - SMOOTHING) ** lag)
    most = JUMP_SQUARES * square + JUMP_NOISES * state["noise"]
    jump = ((values - state["last"]).square() / 2).minimum(most).masked_fill(first, 0)
    noise = state["noise"].lerp(jump, rate)
    square = torch.where(may_idle & (values < 0), square.minimum(SLACK_NOISES * noise), square)
    square, mean = state["square"].lerp(square, rate), state["mean"].lerp(values, smoothing)
    roughness = (noise / square).nan_to_num(0)
    aimed = values + (MARGIN * standard_error(noise, 1)).masked_fill(is_equality, 0)
    new = {"visits": visits, "mean": mean, "noise": noise, "square": square}
    new["jitter"] = jitter(state, values, jump)
    new["level"] = state["level"].lerp(aimed, (1 - roughness).maximum(smoothing))
    new["peak"] = state["peak"].maximum(mean.abs())
    return new, roughness


def _size(
    size: Tensor, new: Any, roughness: Tensor, idle: Tensor, lasting: Tensor, lag: Tensor
) -> Tensor:
    height, square = new["level"].abs(), new["square"]
    least = height.masked_fill(idle, 0)
    centred = (new["mean"].square() < CENTRED * square) & (new["age"] <= LASTING_VISITS)
    swings = centred & (roughness > SWINGS[0]) & (roughness < SWINGS[1])
    unstable = ((roughness > ZIGZAG) | swings) & ~idle & (size < ROOM * square.sqrt())
    slow = lasting & (height.square() > SLOW * (square - new["noise"]))
    shrinks = (idle | slow) & (height > ROUNDING * size)
    changed = size * (lag * torch.where(unstable | (size < least), GROW, SHRINK * shrinks)).exp()
    # It follows a rising value with some delay, so that the push outgrows a concave loss.
    delayed = least.minimum(size).maximum(least / LARGEST_ERROR)
    least = torch.where(new["visits"] == 1, least, delayed)
    return changed.maximum(least).maximum(new["noise"].sqrt())
