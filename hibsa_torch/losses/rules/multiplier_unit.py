"""The unit of a multiplier: |grad loss| / |grad g|, which at a solution is the multiplier."""

from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from .multipliers import SMOOTHING, Constraints
from .violation import OUTLIER

# Every step is read until there are this many readings.
FIRST_READINGS, READING_ROWS = 16, 5
SHARED_SHAPE = (4, 2)
# The weights of a new reading. The force can move by orders of magnitude, so its mean is geometric.
FORCE_RATE, SLOPE_RATE = 0.5, 0.25
# A loss that converges loses its gradient, while the constraints must keep their hold. So the
# force that counts falls by at most this share a step.
FORCE_DECAY = 0.002
# A loss with no gradient at all is taken to have this one, times the visits so far, and at most 1.
FIRST_NUDGE = 1e-3
# A pull can be read only once a multiplier acts, so the first ones are a harmless share of the
# guess. It grows to 1 over the steps that give no reading.
BLIND_STEPS, BLIND_GROWTH = 10, 8.0
# A first reading may be of an outlier. It has this share until a second, or these steps, have come.
UNCONFIRMED_SHARE, UNCONFIRMED_STEPS = 1e-3, 4
# A constraint's jumps show its slope beside the others'. Before x moves, this share of its value.
SLOPE_OF_LEVEL = 0.1
# The guess at the force is a running maximum, which one step raises by at most this factor.
GUESS_GROWTH = 3.0


class State(TypedDict):
    probes: Tensor  # positive once `slope` is relative to the other constraints'
    force: Tensor  # |grad loss|
    slope: Tensor  # until then, the guess at |grad g|
    price: Tensor  # the multiplier that the loss's gradient pushes back with
    held_force: Tensor
    loss: Tensor  # its running mean
    # Rows of the number of readings (or minus the steps without), the force, the slope, and the
    # share of the pull that the force answers. Equalities by index have the second column.
    shared: Tensor


class Unit(NamedTuple):
    size: Tensor
    is_trusted: Tensor


def known_slope(state: Any, batch: Constraints) -> Tensor:
    """Return |grad g| as last read or guessed, and inf while both are still to come."""
    reads, _, slope, _ = _own_column(state["shared"], batch)
    slope = torch.where(reads > 0, slope * relative_slopes(state, batch), state["slope"])
    return slope.masked_fill((reads <= 0) & (reads > -BLIND_STEPS), torch.inf)


def relative_slopes(state: Any, batch: Constraints) -> Tensor:
    if batch.indexed or len(batch.values) == 1:
        return torch.ones_like(batch.values)
    level = state["level"].where(batch.is_equality | (state["center"] != 0), state["level"].relu())
    now = state["noise"].sqrt().maximum(SLOPE_OF_LEVEL * level.abs())
    return now.maximum(state["slope"] * (state["probes"] > 0))


def update(old: Any, state: Any, batch: Constraints, lag: Tensor) -> tuple[Unit, dict[str, Tensor]]:
    """Return the unit and the entries that change. `state` is `old` with this batch's values."""
    is_active = batch.is_equality | (state["level"] > 0) | (old["weights"] > 0)
    reads, force, slope, answer = _own_column(old["shared"], batch)
    loss = torch.where(old["visits"] > 0, old["loss"], batch.loss)
    guess, relative = _from_values(old, batch, loss), relative_slopes(state, batch)
    held = force.maximum(old["held_force"] * (old["steps"] > 3) * (1 - FORCE_DECAY) ** lag)
    reading = torch.stack([held, slope * relative, answer * old["weights"].abs()])
    force, slope, price = torch.where(reads > 0, reading, guess)
    is_relative = (old["probes"] > 0) | (reads >= 2)
    nudge = (FIRST_NUDGE * (old["visits"] + 1)).clamp(max=1)
    share = torch.where(reads > 0, UNCONFIRMED_SHARE, BLIND_GROWTH ** (-reads - BLIND_STEPS))
    share = share.masked_fill((reads >= 2) | (batch.unit > 0), 1)
    # A value that has hardly moved would make any share of the guess large.
    slope = slope.maximum(state["size"] * ((reads <= 0) & (share < 1)))
    unit = share * torch.where(force > 0, force, nudge) / torch.where(slope > 0, slope, 1)
    smoothed = loss.lerp(loss + _rise(old, batch, loss), SMOOTHING)
    changes = {
        "probes": is_relative.to(unit.dtype),
        "force": force,
        "price": price,
        "slope": torch.where(is_relative, relative, guess[1]),
        "held_force": held,
        "loss": smoothed,
        "shared": _waited(old["shared"], batch, is_active & (batch.counts * lag > 0)),
    }
    return Unit(torch.where(batch.unit > 0, batch.unit, unit), share == 1), changes


def with_reading(state: Any, sums: Tensor) -> Tensor:
    """Return `shared` after a reading. An idle constraint's has the force alone.

    Args:
        sums: rows of |f|^2, |p|^2, -f . p, the mean square of the multipliers times their relative
            slopes, and whether the step was one of those that are always read.
    """
    reads, force, slope, _ = shared = state["shared"]
    new = torch.stack([sums[0].sqrt(), (sums[1] / sums[3]).sqrt(), sums[2] / sums[1]]).to(shared)
    is_due = sums[4] > 0
    has_pull = new.isfinite().all(0) & (new[1] > 0) & (is_due | (reads < FIRST_READINGS))
    has_force = new[0].isfinite() & (new[0] > 0) & (is_due | has_pull)
    # Either of the first two readings may be an outlier, so the smaller counts.
    most = OUTLIER * force.maximum(state["held_force"].max())
    mixed = force * (new[0].minimum(most) / force) ** FORCE_RATE
    mixed = torch.where(state["steps"] == 2, new[0].minimum(force), mixed)
    force = torch.where(has_force, torch.where(force > 0, mixed, new[0]), force)
    reads = reads.clamp(min=0).floor() + 1
    rate, ratio = reads.reciprocal().clamp(min=SLOPE_RATE), (new[1] / slope).clamp(max=OUTLIER)
    factor = torch.where(reads == 2, ratio.clamp(max=1), (1 + rate * (ratio.square() - 1)).sqrt())
    slope = torch.where(slope > 0, slope * factor, new[1])
    unpulled = torch.stack([shared[0], force, *shared[2:]])
    return torch.where(has_pull, torch.stack([reads, force, slope, new[2]]), unpulled)


def _own_column(shared: Tensor, batch: Constraints) -> Tensor:
    return shared.index_select(1, batch.is_equality.long() * batch.indexed)


def _waited(shared: Tensor, batch: Constraints, acts: Tensor) -> Tensor:
    """Count a step for each column that lacks readings, if its multipliers act."""
    columns, reads = batch.is_equality.long() * batch.indexed, shared[0]
    waits = torch.zeros_like(reads).index_add_(0, columns, acts.to(reads.dtype)).sign()
    unconfirmed = reads + waits * (reads < 2) / UNCONFIRMED_STEPS
    reads = torch.where(reads > 0, unconfirmed, (reads - waits).clamp(min=-BLIND_STEPS))
    return torch.cat([reads[None], shared[1:]])


def _from_values(state: Any, batch: Constraints, loss: Tensor) -> Tensor:
    """Guess from the largest departures of the loss and of g from their running means."""
    known = (batch.counts > 0) & (state["visits"] > 0)
    rise, run = _rise(state, batch, loss) * known, (batch.values - state["mean"]) * known
    crowd = (batch.counts > 0).sum()
    force, slope = state["force"].maximum(rise.abs()), state["slope"].maximum(crowd * run.abs())
    price = (-rise * batch.values.sign() / slope * (crowd * run / slope)).nan_to_num(0)
    return torch.stack([force, slope, state["price"].lerp(price, SMOOTHING)])


def _rise(state: Any, batch: Constraints, loss: Tensor) -> Tensor:
    most = (GUESS_GROWTH * state["force"]).masked_fill(state["force"] == 0, torch.inf)
    return (batch.loss - loss).clamp(-most, most) * (batch.counts > 0)
