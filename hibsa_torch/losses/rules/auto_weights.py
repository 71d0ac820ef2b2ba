"""`rho="auto"` for group weights.

It is the y-update (13) with an infinite rho, on smoothed losses: y = prox(c + losses / gamma), and
the centre c follows y. The first part answers a gap between groups at once and damps the rotation
between x and y. The second removes all bias. This file chooses gamma and the centre's rate.
"""

import torch
from torch import Tensor

from ..inputs.grouping import SOME_SAMPLES
from . import running_scale, weights
from .rule import StepEnd, changed_where, zeros
from .weights import MEMORY, Groups

# A loss one running scale above the mean gains its group this share of a typical weight at once.
GAIN = 0.15
# Gaps below this share of the losses themselves no longer raise the gain.
LEAST_GAP = 0.05
# Gaps below this share of the running ones are settled. A gain that went on rising there would
# pass the limit of stability unseen, and throw x off the optimum.
SETTLED = 1e-3
# Under batch noise the centre is slow, which also keeps it from chasing groups that are being
# memorised. Its rate and the gain rise as the noise falls. At its fastest it stays well below the
# smoothing's rate, or the lag would undo the damping.
RECENTER, FASTEST = 0.002, 0.025
# A group's share of the gradient is divided by how often batches hold it, down to this.
RAREST = 0.01
# Shares of passes are rounded up to multiples of this, which add up exactly.
EXACT_FRACTION = 2**-10
# A small group's training loss flatters the model most, so a loss counts as some standard errors
# higher. The error falls as samples come in, and exact losses have none, so no optimum moves. The
# more groups there are, the likelier the worst is a flattered one, while among few the margin only
# takes weight from the large ones. So it nears the first number, and is half that at the second.
MOST_STANDARD_ERRORS, MANY_GROUPS = 8.0, 50
# The statistics are slow, so after the first steps they are updated this seldom. A prime, so as to
# see a zigzag and not to fall in with groups that take turns.
EVERY = 13


class State(weights.State):
    steps: Tensor
    step: Tensor  # 1 / gamma
    recenter: Tensor
    square: Tensor  # of the gaps between groups
    peak: Tensor
    size: Tensor  # the running scale
    trend: Tensor  # of the weights' distance from the centre
    latest: Tensor  # the means of the batch before
    noise: Tensor  # the variance of a batch's mean
    variance: Tensor  # that of one sample's loss
    samples: Tensor
    margin: Tensor
    adapted_at: Tensor
    batches: Tensor
    batches_with: Tensor
    new_batches_with: Tensor
    boost: Tensor  # on each group's share of the gradient


def init(like: Tensor) -> State:
    scalars = ("steps", "adapted_at", "batches", "square", "noise", "variance", "peak", "size")
    vectors = ("trend", "batches_with", "new_batches_with", "latest", "samples", "margin")
    own = zeros(like, vectors, (*scalars, "step", "recenter"))
    return weights.init(like) | own | {"boost": torch.ones_like(like)}


def update(state: State, batch: Groups) -> tuple[Tensor, State]:
    state = weights.with_batch(state, batch)
    return weights.follow(state, batch, state["margin"].addcdiv(state["sums"], state["counts"]))


def finish(state: State, batch: Groups, end: StepEnd) -> State:
    state = weights.counted(state, batch)
    state["steps"] = state["steps"] + 1
    state["new_batches_with"] = state["new_batches_with"] + _share_of_passes(batch)
    number = state["steps"] if end.number is None else end.number
    due, due_next = _is_due(number), _is_due(number) | _is_due(number + 1)
    if due is not False:
        state["center"] = torch.where(state["steps"] == 1, state["weights"], state["center"])
        state = changed_where(due, _adapted(state, batch), state)
    if due_next is not False:
        means = torch.where(batch.counts > SOME_SAMPLES, batch.sums / batch.counts, state["latest"])
        state = changed_where(due_next, {"latest": means}, state)
    state["center"] = state["center"].lerp(state["weights"], state["recenter"])
    return state


def _is_due(steps: Tensor | int) -> Tensor | bool:
    return (steps <= EVERY) | (steps % EVERY == 0)


def _share_of_passes(batch: Groups) -> Tensor:
    """Return how many of a step's passes held each group, over the most for any.

    Each micro-batch takes its own group means, so a group's gradient goes with that number.
    """
    if batch.passes is None:
        return batch.samples > SOME_SAMPLES
    shares = batch.passes / batch.passes.amax().clamp(min=1)
    return (shares / EXACT_FRACTION).ceil() * EXACT_FRACTION


def _adapted(state: State, batch: Groups) -> dict[str, Tensor]:
    """Return the slow statistics after a due step."""
    y, center, smoothed = state["weights"], state["center"], state["last_losses"]
    tiny = torch.finfo(y.dtype).tiny
    shares = y / y.sum().clamp(min=tiny)
    gaps = smoothed - shares.dot(smoothed)
    square = shares.dot(gaps.square()) + (LEAST_GAP * shares.dot(smoothed.abs())).square()
    rate = (
        state["steps"].reciprocal().clamp(min=running_scale.over(running_scale.LEVEL_RATE, EVERY))
    )
    square = state["square"].lerp(square, rate)

    jumps = batch.sums / batch.counts - state["latest"]
    measured = shares * ((batch.counts > SOME_SAMPLES) & (state["latest"] != 0))
    parts = measured * jumps.square() / (2 * measured.sum().clamp(min=tiny))
    noise_rate = running_scale.over(running_scale.NOISE_RATE, EVERY)
    noise = state["noise"].lerp(parts.sum(), noise_rate)
    variance = state["variance"].lerp(parts.dot(batch.counts), noise_rate)

    push, level = y - center, square.sqrt()
    peak = torch.maximum(state["peak"], level)
    # A push that rounds to zero because the step is tiny must not pass for settled.
    unsettled = push.norm() + torch.finfo(push.dtype).eps >= SETTLED * state["step"] * level
    quiet_gain, steady = (
        running_scale.quiet_gain(peak, noise),
        unsettled & (push.dot(state["trend"]) >= 0),
    )
    size = running_scale.updated(state["size"], level, peak, noise, steady, EVERY)
    # The sum of squares is one over the number of groups that share the weight.
    step = torch.where(size > tiny**0.5, GAIN * quiet_gain * center.dot(center) / size, 0)
    return (
        _frequencies(state)
        | _margins(state, variance)
        | {
            "square": square,
            "noise": noise,
            "peak": peak,
            "size": size,
            "step": step,
            "recenter": (RECENTER * quiet_gain.square()).clamp(max=FASTEST),
            "trend": state["trend"].lerp(push, running_scale.over(running_scale.TREND_RATE, EVERY)),
        }
    )


def _margins(state: State, variance: Tensor) -> dict[str, Tensor]:
    """Return what is added to each group's loss, given the variance of one sample's."""
    samples = state["samples"].add(state["counts"], alpha=EVERY * (1 - MEMORY))
    errors = torch.where(samples > SOME_SAMPLES**0.5, variance / samples, 0).sqrt()
    factor = MOST_STANDARD_ERRORS * len(samples) / (len(samples) + MANY_GROUPS)
    return {"variance": variance, "samples": samples, "margin": factor * errors}


def _frequencies(state: State) -> dict[str, Tensor]:
    """Return how often recent batches have held each group, and the boost that follows."""
    memory = (1 - RAREST) ** EVERY
    batches = (state["steps"] - state["adapted_at"]).add(state["batches"], alpha=memory)
    batches_with = state["new_batches_with"].add(state["batches_with"], alpha=memory)
    return {
        "boost": ((batches + 1) / (batches_with + 1)).clamp(max=1 / RAREST),
        "batches": batches,
        "batches_with": batches_with,
        "new_batches_with": torch.zeros_like(batches_with),
        "adapted_at": state["steps"],
    }


RULE = weights.RULE._replace(
    init=init, update=update, finish=finish, own_step=lambda state: state["step"], periodic=True
)
