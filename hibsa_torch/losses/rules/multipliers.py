"""Multipliers under a number for rho: the y-update (13), and each constraint's statistics."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import running_scale
from .rule import Iterate, Rule, StepEnd, changed_where, zeros

SMOOTHING = 0.1
# A constraint counts as met up to this many standard errors of its running mean, if its last value
# is within this many standard deviations.
STANDARD_ERRORS, DEVIATIONS = 2, 4
# With no noise, it is met up to this share of its largest values, provided that the rest costs
# under this share of the loss. Otherwise only rounding is allowed.
MET_WITHIN, ROUNDING = 1e-3, 1e-5
# The jitter is the noise again, but it forgets at this rate, and one jump moves it by at most this
# factor. The noise counts up to this multiple of it, so that large values long past do not.
JITTER_RATE, JITTER_GROWTH, JITTERS = 0.3, 9, 16


class Constraints(NamedTuple):
    """A batch, as seen by the rules for multipliers.

    Attributes:
        values: means over the passes and ranks that `counts` counts, or zero where it is zero.
        loss: its mean over those.
        holders: those that held the constraint's gradient, with or without a measured value.
            It is negative where the parameters behind the constraint are frozen.
        unit: the user's, or zero where there is none.
        indexed: whether these are some of many instances of a constraint.
        lag: the number of steps for which one visit of such an instance stands.
        project: (aim, step) -> multipliers.
    """

    values: Tensor
    counts: Tensor
    holders: Tensor
    is_equality: Tensor
    loss: Tensor
    unit: Tensor
    indexed: bool
    lag: float
    project: Callable[[Tensor, Any], Tensor]


class State(Iterate):
    visits: Tensor
    mean: Tensor
    last: Tensor
    noise: Tensor  # the variance of one batch's value
    jitter: Tensor
    square: Tensor
    peak: Tensor  # of the root of `square`
    loss: Tensor


def update(state: State, batch: Constraints) -> tuple[Tensor, State]:
    step, origin = state["owed_step"], state["weights"].lerp(state["center"], state["owed_pull"])
    weights = batch.project(origin.addcmul_(batch.values, step), step)
    state = changed_where(batch.counts > 0, {**statistics(state, batch), "weights": weights}, state)
    return state["weights"], state


def finish(state: State, batch: Constraints, end: StepEnd) -> State:
    share = end.recenter * state["owed_step"].sign() * batch.counts.sign()
    return {**state, "center": state["center"].lerp(state["weights"], share)}


def tolerances(state: dict[str, Tensor], lag: float, cap: Tensor) -> Tensor:
    """Return the violations up to which the constraints count as met."""
    y, peak = state["weights"].abs(), state["peak"]
    worth = torch.where((y > 0) & (y < cap), state["loss"].abs() / y, 0)
    least = (MET_WITHIN * peak.minimum(worth)).maximum(ROUNDING * peak.clamp(max=1))
    return least.maximum(STANDARD_ERRORS * standard_error(variance(state), lag))


def variance(state: Any) -> Tensor:
    """Return that of one batch's value, as it is now."""
    noise, fast = state["noise"], state["jitter"]
    return torch.where(fast > 0, noise.minimum(JITTERS * fast), noise)


def jitter(state: Any, values: Tensor, jump: Tensor) -> Tensor:
    """Return it after one more jump, given as half its square."""
    square = values.square()
    most = torch.where(state["visits"] < 2, square, square.minimum(JITTER_GROWTH * variance(state)))
    least = ROUNDING**2 * square.minimum(state["last"].square())
    return state["jitter"].lerp(jump.minimum(most), JITTER_RATE).maximum(least)


def standard_error(noise: Tensor, lag: float) -> Tensor:
    """Return that of the running mean, given the variance of one batch's value."""
    rate = running_scale.over(SMOOTHING, lag)
    return (noise * rate / (2 - rate)).sqrt()


def statistics(old: State, batch: Constraints) -> dict[str, Tensor]:
    """Return the running statistics with one more visit. Each starts as a plain mean."""
    visits, values = old["visits"] + 1, batch.values
    fast, medium, slow = (
        visits.reciprocal().clamp(min=running_scale.over(rate, batch.lag))
        for rate in (SMOOTHING, running_scale.NOISE_RATE, running_scale.LEVEL_RATE)
    )
    # Differences between visits leave out a slow drift.
    jump = torch.where(visits > 1, values - old["last"], 0)
    square = old["square"].lerp(values.square(), slow)
    return {
        "visits": visits,
        "mean": old["mean"].lerp(values, fast),
        "last": values,
        "noise": old["noise"].lerp(jump.square() / 2, medium),
        "jitter": jitter(old, values, jump.square() / 2),
        "square": square,
        "peak": torch.maximum(old["peak"], square.sqrt()),
        "loss": old["loss"].lerp(batch.loss.abs(), slow),
    }


RULE = Rule(partial(zeros, State), update, finish)
