"""`rho="auto"` for group weights. With v the smoothed losses,

    y = prox(c + step * v)        c <- c + recenter * (y - c)

This is the y-update (13) with an infinite rho. The first part answers a gap at once and damps the
rotation between x and y. The second removes all bias. `group_gain` chooses the two rates.
"""

from typing import Any

from torch import Tensor

from . import group_gain, group_noise, weights
from .rule import Rule, StepEnd, changed_where, zeros
from .weights import Groups

# After the first steps, the weights move and the gain adapts this seldom.
MOVE_EVERY, ADAPT_EVERY = group_noise.POOLED, 24


class State(weights.State, group_noise.State, group_gain.State):
    pass


def init(like: Tensor) -> State:
    return zeros(State, like) | weights.init(like) | group_noise.init(like)


def update(state: State, batch: Groups) -> tuple[Tensor, State]:
    """The weights move once in several steps, so they do not look ahead."""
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
        adapted = group_gain.adapted(moved, pooled, batch, state["last_losses"])
        moved = changed_where(adapts, adapted, moved)
    changes: Any = {name: new for name, new in moved.items() if new is not state.get(name)}
    return changed_where(moves, changes, state)


def _moved(before: State, batch: Groups, state: State, first: Tensor | bool) -> State:
    steps = state["steps"] - before["steps"]
    memory = weights.MEMORY**steps
    sums = batch.sums.addcmul(state["sums"], memory)
    counts = batch.counts.addcmul(state["counts"], memory)
    state = {**state, "sums": sums, "counts": counts}
    means = state["margin"].addcdiv(sums, counts)
    moved: Any = weights.follow(state, batch, means, state["center"], state["step"])[1]
    if first is not False:
        started = {**group_noise.without_first_outliers(moved), "center": before["weights"]}
        moved = changed_where(first, {**started, "weights": before["weights"]}, moved)
    moved["center"] = moved["center"].lerp(moved["weights"], moved["recenter"] * steps)
    moved["seen"] = moved["seen"].addcmul(batch.aged, steps)
    return moved


RULE = Rule(init, update, finish, steps=group_noise.steps_in, owes=False)
