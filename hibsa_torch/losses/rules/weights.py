"""Group weights under a number for rho: the y-update (13) on each group's latest mean loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inputs.grouping import SOME_SAMPLES
from .rule import Iterate, Rule, StepEnd, zeros

# The share of the running sums and counts that outlasts a step.
MEMORY = 0.9
# `seen` is 1 when a group is in a batch, and falls by 1 over this many steps, or over as many as
# there are groups. Above 0 the group counts with its last loss, down to -1 with the others' mean
# loss, and then not at all.
PATIENCE = 100


class Groups(NamedTuple):
    """A batch, as seen by the rules for group weights.

    Attributes:
        sums, counts: of what the weights follow: each group's losses, or its scores.
        samples: each group's count of losses.
        ones, aged: a vector of ones, and what a step adds to `seen`, which is minus `ageing`.
        passes: how many of several micro-batches held each group, or None for a single batch.
        project: (aim, step, groups that are gone or None) -> weights. It may overwrite the aim.
        scored: whether the weights have ever followed scores.
        all_fresh: a promise that every `seen` is positive, which spares a sixth of the ops.
        reference: what has been taken off each group's mean.
    """

    sums: Tensor
    counts: Tensor
    samples: Tensor
    ones: Tensor
    aged: Tensor
    passes: Tensor | None
    project: Callable[[Tensor, Tensor, Tensor | None], Tensor]
    scored: bool = False
    all_fresh: bool = False
    reference: Tensor | float = 0.0


class State(Iterate):
    last_losses: Tensor  # what each group counts with
    seen: Tensor
    sums: Tensor
    counts: Tensor
    total: Tensor  # samples so far


def init(like: Tensor) -> State:
    return zeros(State, like) | {"weights": torch.full_like(like, 1 / len(like))}


def update(state: State, batch: Groups) -> tuple[Tensor, State]:
    running = [state["sums"], state["counts"]]
    sums, counts = torch._foreach_add([batch.sums, batch.counts], running, alpha=MEMORY)
    state = {**state, "sums": sums, "counts": counts}
    origin = state["weights"].lerp(state["center"], state["owed_pull"])
    return follow(state, batch, batch.sums / batch.counts, origin, state["owed_step"])


def finish(state: State, batch: Groups, end: StepEnd) -> State:
    seen, total = torch._foreach_add([state["seen"], state["total"]], [batch.aged, batch.samples])
    state = {**state, "seen": seen, "total": total}
    if end.recenter:
        share = end.recenter * state["owed_step"].sign()
        state["center"] = state["center"].lerp(state["weights"], share)
    return state


def follow(
    state: Any, batch: Groups, means: Tensor, origin: Tensor, step: Tensor
) -> tuple[Tensor, Any]:
    """Take a step on these means, with stand-ins for the groups that the batch lacks."""
    present = batch.counts > SOME_SAMPLES
    values = torch.where(present, means, state["last_losses"])
    seen, gone = state["seen"].masked_fill(present, 1), None
    if batch.scored:  # a group that is being trained on has not gone, however old its score
        seen = torch.where(batch.samples > SOME_SAMPLES, seen.clamp(min=0), seen)
    if not batch.all_fresh:
        known, gone = seen > 0, seen <= -1
        mass = (state["weights"] + 1e-12) * known
        values = torch.where(known, values, mass.dot(values) / mass.sum().clamp(min=1e-30))
    weights = batch.project(origin.addcmul(values, step), step, gone)
    return weights, {**state, "weights": weights, "last_losses": values, "seen": seen}


def ageing(groups: int) -> float:
    return 1 / max(PATIENCE, groups)


RULE = Rule(init, update, finish, renewed=("weights", "last_losses", "seen"))
