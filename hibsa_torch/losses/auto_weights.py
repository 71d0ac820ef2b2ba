"""`rho="auto"` for group weights.

It is the y-update (13) with an infinite rho, on smoothed losses: y = prox(c + losses / gamma), and
the centre c follows y. The first part answers a gap between groups at once and damps the rotation
between x and y. The second removes all bias. This file chooses gamma and the centre's rate.
"""

import torch
from torch import Tensor

from . import yardstick
from .grouping import SOME_SAMPLES
from .ledger import Reading, Tally

# A group whose loss is one yardstick above the mean gains this share of a typical weight at once.
GAIN = 0.15
# Gaps below this share of the losses themselves no longer raise the gain.
LEAST_GAP = 0.05
# Under batch noise the centre is slow, which also keeps it from chasing groups that are being
# memorised. Its rate and the gain rise as the noise falls. At its fastest it stays well below the
# smoothing's rate, or the lag would undo the damping.
RECENTER, FASTEST = 0.002, 0.025
# A group's share of the gradient is divided by how often batches hold it, down to this.
RAREST = 0.01
# The statistics are slow, so they are updated this seldom. Odd, so as to see a zigzag.
EVERY = 7

CARRIED = ("sums", "counts", "latest")
"""The statistics that a reading brings."""


def fresh(like: Tensor) -> dict[str, Tensor]:
    scalars = ("steps", "square", "noise", "peak", "size", "step", "recenter")
    state = {name: like.new_zeros(()) for name in scalars}
    vectors = {name: torch.zeros_like(like) for name in ("trend", "batches_with", "latest")}
    return state | vectors | {"batches": like.new_zeros(()), "boost": torch.ones_like(like)}


def is_due(steps: int | Tensor) -> bool | Tensor:
    return (steps <= EVERY) | (steps % EVERY == 0)


def commit(
    state: dict[str, Tensor], center: Tensor, tally: Tally, reading: Reading, due: bool | None
) -> None:
    """Take in a step. With `due=None` the device decides whether the slow statistics change."""
    weights, present = reading.state["weights"], reading.state["present"]
    in_batch = present if tally.counts is tally.other_counts else tally.other_counts > SOME_SAMPLES
    state["batches_with"].add_(in_batch)
    state["total"].add_(tally.other_counts)
    torch._foreach_add_([state["steps"], state["batches"]], 1)
    if due is not False:
        center.copy_(torch.where(state["steps"] == 1, weights, center))
        jumps, again = reading.state["latest"] - state["latest"], present & (state["latest"] != 0)
        new = _adapted(state, weights, center, reading.values, jumps, again)
        if due is None:
            now = torch.as_tensor(is_due(state["steps"]))
            new = {name: torch.where(now, value, state[name]) for name, value in new.items()}
        torch._foreach_copy_([state[name] for name in new], list(new.values()))
    center.lerp_(weights, state["recenter"])


def _adapted(
    state: dict[str, Tensor],
    weights: Tensor,
    center: Tensor,
    smoothed: Tensor,
    jumps: Tensor,
    present: Tensor,
) -> dict[str, Tensor]:
    """Return the statistics that change. `jumps` are from each group's batch before."""
    tiny = torch.finfo(weights.dtype).tiny
    shares = weights / weights.sum().clamp(min=tiny)
    gaps = smoothed - shares.dot(smoothed)
    square = shares.dot(gaps.square()) + (LEAST_GAP * shares.dot(smoothed.abs())).square()
    measured = shares * present
    noise = measured.dot(jumps.square() / 2) / measured.sum().clamp(min=tiny)
    rate = state["steps"].reciprocal().clamp(min=yardstick.over(yardstick.LEVEL_RATE, EVERY))
    square = state["square"].lerp(square, rate)
    noise = state["noise"].lerp(noise, yardstick.over(yardstick.NOISE_RATE, EVERY))

    push, level = weights - center, square.sqrt()
    peak = torch.maximum(state["peak"], level)
    boldness, steady = yardstick.boldness(peak, noise), push.dot(state["trend"]) >= 0
    size = yardstick.updated(state["size"], level, peak, noise, steady, EVERY)
    # The sum of squares is one over the number of groups that share the weight.
    step = torch.where(size > tiny**0.5, GAIN * boldness * center.dot(center) / size, 0)
    frequency = (state["batches_with"] + 1) / (state["batches"] + 1)
    return {
        "square": square,
        "noise": noise,
        "peak": peak,
        "size": size,
        "step": step,
        "recenter": (RECENTER * boldness.square()).clamp(max=FASTEST),
        "trend": state["trend"].lerp(push, yardstick.over(yardstick.TREND_RATE, EVERY)),
        "boost": frequency.clamp(min=RAREST).reciprocal(),
        "batches_with": state["batches_with"] * (1 - RAREST) ** EVERY,
        "batches": state["batches"] * (1 - RAREST) ** EVERY,
    }
