"""`rho="auto"` for group weights. With v the smoothed losses,

    y = prox(c + GAIN * |c|^2 * v / size)        c <- c + recenter * (y - c)

This is the y-update (13) with an infinite rho. The first part answers a gap at once and damps the
rotation between x and y. The second removes all bias. The size starts at that of the gaps, and
shrinks for as long as y is pushed significantly. docs/losses.md has every formula.
"""

from typing import Any

import torch
from torch import Tensor

from . import group_noise, weights
from .rule import Rule, StepEnd, changed_where, zeros
from .weights import Groups

# Batches are pooled, and after the first steps the weights move and the gain adapts this seldom.
MOVE_EVERY, ADAPT_EVERY = 8, 24
# A loss one size above the mean gains its group this share of a typical weight at once.
GAIN = 0.075
# The size's rates of change for a step. It may fall this many times below the gaps.
SHRINK, GROW, MOST_GAIN = -0.02, 0.014, 10.0
# The centre's rate rises with the square of the gain, but stays well below the smoothing's rate,
# or the lag would undo the damping.
RECENTER, FASTEST = 0.004, 0.025
# Gaps below the first share of the losses no longer raise the gain. A push below the second share
# of the gaps is settled: a gain that went on rising would pass the limit of stability unseen.
LEAST_GAP, SETTLED = 0.05, 3e-4
# A worst loss this share above the median mostly has a higher floor, as from wrong labels, and
# haste only harms the other groups. Among fewer groups than this, the plain gain is larger and the
# share smaller. Batch noise below the last share of the largest gaps lets the centre be faster,
# and below a third of that the gain too.
WIDE_GAP, FEW_GROUPS, QUIET = 1 / 3, 8, 0.15


class State(weights.State, group_noise.State):
    step: Tensor  # 1 / gamma
    recenter: Tensor
    square: Tensor  # of the gaps between groups
    peak: Tensor
    size: Tensor
    push: Tensor  # the trend of y - c, in the losses' unit
    patient_center: Tensor  # where the centre would be at the plain gain


def init(like: Tensor) -> State:
    own = zeros(like, ("push", "patient_center"), ("square", "peak", "size", "step", "recenter"))
    return weights.init(like) | group_noise.init(like) | own


def update(state: State, batch: Groups) -> tuple[Tensor, State]:
    """The weights are in no hurry, so they do not look ahead."""
    return state["weights"], state


def finish(state: State, batch: Groups, end: StepEnd) -> State:
    state = {**state, "pending": group_noise.with_batch(state, batch)}
    number = group_noise.steps_in(state) if end.number is None else end.number
    starting = number <= MOVE_EVERY // 2
    moves = starting | (number % MOVE_EVERY == 0)
    if moves is False:
        return state
    pooled, moved = group_noise.pooled(state, batch)
    moved = _moved(state, pooled, moved, number == 1)
    adapts = moves & ((number <= ADAPT_EVERY) | (number % ADAPT_EVERY == 0))
    if adapts is not False:
        moved = changed_where(adapts, _adapted(moved, pooled, state["last_losses"]), moved)
    changes: Any = {name: new for name, new in moved.items() if new is not state.get(name)}
    return changed_where(moves, changes, state)


def _moved(before: State, batch: Groups, state: State, first: Tensor | bool) -> State:
    steps = state["steps"] - before["steps"]
    memory = weights.MEMORY**steps
    sums, counts = (
        batch.sums.addcmul(state["sums"], memory),
        batch.counts.addcmul(state["counts"], memory),
    )
    state = {**state, "sums": sums, "counts": counts}
    means = state["margin"].addcdiv(sums, counts)
    moved: Any = weights.follow(state, batch, means, state["center"], state["step"])[1]
    if first is not False:
        started = {**group_noise.without_first_outliers(moved), "center": before["weights"]}
        moved = changed_where(first, {**started, "weights": before["weights"]}, moved)
    moved["center"] = moved["center"].lerp(moved["weights"], moved["recenter"] * steps)
    moved["seen"] = moved["seen"].addcmul(batch.aged, steps)
    return moved


def _adapted(state: State, batch: Groups, expected: Tensor) -> dict[str, Tensor]:
    y, center, losses, step = state["weights"], state["center"], state["last_losses"], state["step"]
    limits, (elapsed, rate) = torch.finfo(y.dtype), group_noise.pace(state)
    heights = (losses + batch.reference).abs()
    square = y.dot((losses - y.dot(losses)).square()) + (LEAST_GAP * y.dot(heights)).square()
    square = state["square"].lerp(square, rate)
    level, noise = square.sqrt(), group_noise.measured(state, batch, expected, square)
    peak = torch.maximum(state["peak"], level)

    push = ((y - center) / step).nan_to_num(0, 0, 0)
    # Noise seldom repeats half its own trend, and nor does a gap that is being answered. A push
    # that rounds to zero because the step is tiny must not pass for settled.
    agreement = (push - state["push"] / 2).dot(state["push"]) + (limits.eps / step).square()
    change = torch.where(agreement > SETTLED**2 * square, SHRINK, GROW)

    quiet = (QUIET * peak / noise["noise"].sqrt()).nan_to_num(1)
    width = (losses.amax() - losses.median()) / heights.amax() * max(1, FEW_GROUPS / len(y))
    allowed = (WIDE_GAP / width).square().fmax(quiet / 3).clamp(1, MOST_GAIN)
    size = torch.where(step > 0, state["size"] * (change * elapsed).exp(), level)
    size = size.clamp(level / allowed, peak)
    if isinstance(batch.reference, Tensor):
        # Regrets are meant to end level, so gaps that noise hides from the test above count too.
        size = size.lerp(level / allowed, (1 - quiet / 3).relu())
    gain = (level / size).nan_to_num(1).clamp(min=1)

    # A gap that turns out to be wide takes back what the haste has done.
    patient = torch.where(state["patient_center"].any(), state["patient_center"], center)
    patient = patient + RECENTER * elapsed * (y - center) / gain
    return noise | {
        # The sum of squares is one over the number of groups that share the weight.
        "step": torch.where(size > limits.tiny**0.5, GAIN * center.dot(center) / size, 0),
        "recenter": (RECENTER * gain.maximum(quiet).square()).clamp(max=FASTEST),
        "center": center.lerp(patient, rate * (allowed == 1)),
        "patient_center": patient,
        "square": square,
        "peak": peak,
        "size": size,
        "push": state["push"].lerp(push, rate),
    }


RULE = Rule(init, update, finish, steps=group_noise.steps_in, owes=False)
