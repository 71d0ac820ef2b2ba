"""The unit of a multiplier: |grad loss| / |grad g|, which at a solution is the multiplier."""

from typing import Any, TypedDict

import torch
from torch import Tensor

from .multipliers import SMOOTHING, Constraints
from .rule import zeros

# The weights of a new probe. The force can move by orders of magnitude, so its mean is geometric.
FORCE_RATE, SLOPE_RATE = 0.5, 0.25
# A loss that converges loses its gradient, while the constraints must keep their hold. So the
# force that counts falls by at most this share a step.
FORCE_DECAY = 0.002
# A loss with no gradient at all is taken to have this one, times the visits so far, and at most 1.
FIRST_NUDGE = 1e-3

_MEASURED = ("probes", "force", "slope", "price")


class State(TypedDict):
    probes: Tensor  # their number
    force: Tensor  # |grad loss|
    slope: Tensor  # |grad g|, times the root of the number of constraints
    price: Tensor  # the multiplier that the loss's gradient pushed back with, at the last probe
    held_force: Tensor
    loss: Tensor  # its running mean
    shared: Tensor  # the first four for indexed inequalities, and for indexed equalities


def init(like: Tensor) -> State:
    shared = like.new_zeros(len(_MEASURED), 2)
    return zeros(like, (*_MEASURED, "held_force", "loss")) | {"shared": shared}


def update(state: Any, batch: Constraints, lag: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the unit, and the entries of the state that change."""
    shared, measured = state["shared"], torch.stack([state[name] for name in _MEASURED])
    if batch.indexed:
        kinds = batch.is_equality.long()
        if batch.probe is not None:
            sums = batch.probe.new_zeros(3, 2).index_add_(1, kinds, batch.probe)
            shared = _with_probe(shared, sums)
        of_kind = shared.index_select(1, kinds)
        measured = torch.where(of_kind[0] > 0, of_kind, measured)
    elif batch.probe is not None:
        measured = _with_probe(measured, batch.probe)
    loss = torch.where(state["visited_at"] > 0, state["loss"], batch.loss)
    probed, was_probed = measured[0] > 0, state["probes"] > 0
    probes, force, slope, price = torch.where(probed, measured, _from_values(state, batch, loss))
    held = force.maximum(state["held_force"] * (probed == was_probed) * (1 - FORCE_DECAY) ** lag)
    nudge = (FIRST_NUDGE * (state["visits"] + 1)).clamp(max=1)
    unit = torch.where(held > 0, held, nudge) / torch.where(slope > 0, slope, 1)
    changes = {"probes": probes, "force": force, "slope": slope, "price": price, "shared": shared}
    changes["held_force"] = held
    changes["loss"] = torch.where(batch.counts > 0, loss.lerp(batch.loss, SMOOTHING), loss)
    return torch.where(batch.unit > 0, batch.unit, unit), changes


def _with_probe(old: Tensor, probe: Tensor) -> Tensor:
    (probes, force, slope, _), new_force = old, probe[0].sqrt()
    probes, first = probes + 1, (probes == 0) | (force == 0)
    mixed = force * (new_force / force) ** FORCE_RATE
    force = torch.where(first, new_force, torch.where(new_force > 0, mixed, force))
    slope = slope.square().lerp(probe[1], probes.reciprocal().clamp(min=SLOPE_RATE)).sqrt()
    return torch.where(probe[1] > 0, torch.stack([probes, force, slope, probe[2] / probe[1]]), old)


def _from_values(state: Any, batch: Constraints, loss: Tensor) -> Tensor:
    """Stand in for probes: the largest departures of the loss and of g from their running means."""
    known = (batch.counts > 0) & (state["visited_at"] > 0)
    rise, run = (batch.loss - loss) * known, (batch.values - state["mean"]) * known
    crowd = (batch.counts > 0).sum()
    force, slope = state["force"].maximum(rise.abs()), state["slope"].maximum(crowd * run.abs())
    price = (-rise * batch.values.sign() / slope * (crowd * run / slope)).nan_to_num(0)
    return torch.stack([state["probes"], force, slope, state["price"].lerp(price, SMOOTHING)])
