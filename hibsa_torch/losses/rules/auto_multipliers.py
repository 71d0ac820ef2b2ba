"""`rho="auto"` for multipliers. With e a constraint's smoothed value over its running scale,

    c <- prox(c + INTEGRAL * u * e)        y = prox(c + PROPORTIONAL * u * e)

This is the y-update (13) with an infinite rho and a moving centre. The unit u is a boost times the
ratio of the gradients. docs/internals.md has every formula.
"""

import torch
from torch import Tensor

from . import multiplier_unit, multipliers, violation
from .multipliers import Constraints
from .rule import Rule, Single, changed_where, zeros

# The second part acts at once, which damps the rotation between x and y as a penalty would.
INTEGRAL, PROPORTIONAL = 0.01, 0.5
# However seldom a constraint is measured, one visit stands for at most this many steps.
LONGEST_LAG = 12
# A lasting error above this is a violation that the multiplier is fighting.
LARGE_ERROR = 0.3
# x has answered a multiplier once the loss pushes back with this share of it. Until then, while
# the violation falls steadily, more would only wind up: the centre stops at this share of u.
ANSWERED, WAITING_CENTER = 1 / 3, 0.3
# Otherwise a violation that falls by less than this share a step has stalled, and boosts u.
STALLED, BOOST_GROWTH, BOOST_DECAY, LARGEST_BOOST = 0.002, 0.02, -0.002, 30.0
# Slow swings lack damping, as where the loss is concave. Each of them boosts u by this factor.
OVERSHOOT_BOOST = 1.5
# A value within this many roundings, both of x and of the loss, may be rounding alone.
ROUNDINGS = 10
# Below this share of its highest learning rate x is slow, and the multipliers slow down with it.
FULL_PACE = 0.1


class State(multipliers.State, multiplier_unit.State, violation.State):
    steps: Single
    visited_at: Tensor
    boost: Tensor
    highest_lr: Single


def init(like: Tensor) -> State:
    shared = like.new_zeros(multiplier_unit.SHARED_SHAPE)
    return zeros(State, like) | {"boost": torch.ones_like(like), "shared": shared}


def pace(lr: Tensor, highest: Tensor, planned: Tensor) -> Tensor:
    """Return the step that is owed. A rate that is still rising is held to the planned one."""
    full = FULL_PACE * torch.where(lr > highest, planned, highest)
    return (lr / full).nan_to_num(0).clamp(max=1)


def update(state: State, batch: Constraints) -> tuple[Tensor, State]:
    y, steps = state["weights"], state["steps"] + 1
    speed, lag = state["owed_step"] * (batch.holders >= 0), steps - state["visited_at"]
    lag, owed = lag.clamp(1, LONGEST_LAG), speed.sign()
    # Until the first visit the centre is wherever the user has put the multipliers.
    center = torch.where(state["visits"] == 0, y, state["center"])
    state, batch, last = violation.screened({**state, "center": center, "steps": steps}, batch, lag)
    values = _without_first_rounding(state, batch)
    now, changes = violation.update({**state, "last": last}, values, batch.is_equality, lag, speed)
    seen, lag = changed_where(batch.counts > 0, changes, state), lag * speed
    unit, gradients = multiplier_unit.update(state, seen, batch, lag)

    fighting = now.lasting & (center * now.error > 0) & (now.error.abs() > LARGE_ERROR)
    waiting = fighting & now.steady & (gradients["price"] <= ANSWERED * y.abs())
    stalled = fighting & ~waiting & (now.fall_rate < STALLED)
    boost = state["boost"] * (lag * torch.where(stalled, BOOST_GROWTH, BOOST_DECAY)).exp()
    boost = torch.where(now.overshot, OVERSHOOT_BOOST * boost, boost)
    least = (center.abs() / unit.size).masked_fill(waiting | ~unit.is_trusted, 0)
    boost = boost.maximum(least).clamp(1, LARGEST_BOOST)
    size = boost * unit.size

    push = size * now.error
    moves = ~waiting | (center.abs() <= WAITING_CENTER * size)
    center = batch.project(center + INTEGRAL * lag * push * moves, 1.0)
    y = y.lerp(batch.project(center + PROPORTIONAL * push, 1.0), owed)
    changes = {"weights": y, "center": center, "boost": boost, "visited_at": steps}
    state = changed_where(batch.counts > 0, changes, {**seen, **gradients})
    return state["weights"], state


def _without_first_rounding(state: State, batch: Constraints) -> Tensor:
    """A first value sets the scale. Mere rounding must not, or a run would leave its solution."""
    slope = multiplier_unit.known_slope(state, batch)
    scale = slope.minimum((batch.loss / state["center"]).abs().nan_to_num(0, 0))
    rounding = ROUNDINGS * torch.finfo(scale.dtype).eps * scale * (state["size"] == 0)
    return batch.values.masked_fill(batch.values.abs() < rounding, 0)


RULE = Rule(init, update)
