"""`rho="auto"` for multipliers.

As for group weights it is y = prox(c + constraints / gamma) on smoothed values, with a centre c
that follows y. Each constraint has its own gamma, in the loss's unit over the square of its own.
"""

import torch
from torch import Tensor

from . import multipliers, running_scale
from .multipliers import Constraints
from .rule import Rule, StepEnd, ascent, changed_where, zeros

# A violation of one running scale raises a multiplier at once by this share of its natural size,
# which is the loss over that scale, and by this share of itself. The second lets it reach any
# size, and is small because it compounds while a slow x catches up.
GAIN, GROWTH = 0.04, 0.2
# Well below the smoothing's rate, or the lag would undo the damping.
RECENTER = 0.02
# A multiplier that starts away from zero is taken to be about right: at first, violations that
# cost less than this share of the loss count as small.
WARM_START = 0.1
# A value this far below its root mean square is falling fast enough, and one this far below its
# running scale is rounding. Neither is a reason to raise the gain.
FALLING, SETTLED = 0.2, 1e-5
# Under batch noise an inequality is aimed this many standard errors of its smoothed value inside
# the bound. Aimed at the bound itself, half of all runs would end just outside.
MARGIN = 0.15
# A first loss of exactly zero says nothing about its unit.
GUESSED_UNIT = 1.0


class State(multipliers.State):
    unit: Tensor  # the loss's size
    size: Tensor  # the running scale
    trend: Tensor  # of the multipliers' distance from the centre


def init(like: Tensor) -> State:
    return multipliers.init(like) | zeros(like, ("unit", "size", "trend"))


def update(state: State, batch: Constraints) -> tuple[Tensor, State]:
    # Until the first visit the centre is wherever the user has put the multipliers.
    center = torch.where(state["visits"] == 0, state["weights"], state["center"])
    state = {**state, "center": center}
    new = multipliers.statistics(state, batch)
    own, changed = _step_and_statistics(state, new, batch.lag, batch.size)
    margin = MARGIN * multipliers.standard_error(new["noise"], batch.lag)
    followed, step = (
        new["mean"] + margin.masked_fill(batch.is_equality, 0),
        state["owed_step"] * own,
    )
    weights = batch.project(ascent(state, followed, step), step)
    state = changed_where(batch.counts > 0, {**new, **changed, "weights": weights}, state)
    return state["weights"], state


def finish(state: State, batch: Constraints, end: StepEnd) -> State:
    return multipliers.finish(state, batch, StepEnd(running_scale.over(RECENTER, batch.lag)))


def _step_and_statistics(
    old: State, new: dict[str, Tensor], steps: float, batch: int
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
    updated = running_scale.updated(size, level, peak, new["noise"], steady, steps)
    size = torch.where(new["mean"].abs() < FALLING * level, torch.maximum(size, updated), updated)
    unit = torch.maximum(old["unit"], torch.where(first & (loss == 0), GUESSED_UNIT, loss))
    gain = GAIN * running_scale.quiet_gain(peak, new["noise"]).square()
    step = ((gain * unit / (batch * size) + GROWTH * center.abs()) / size).nan_to_num(0, posinf=0)
    trend = old["trend"].lerp(push, running_scale.over(running_scale.TREND_RATE, steps))
    return step, {"unit": unit, "peak": peak, "size": size, "trend": trend}


RULE = Rule(init, update, finish, own_step=lambda state: 1.0)
