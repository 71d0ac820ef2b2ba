"""What `rho="auto"` allows for in batches: outliers, flattered small groups, and rare groups."""

from typing import Any, TypedDict

import torch
from torch import Tensor

from ..inputs.grouping import SOME_SAMPLES
from .rule import Single, replaced, zeros
from .weights import MEMORY, PATIENCE, Groups

# This many steps' batches count as one, and the statistics remember about that many steps.
POOLED, REMEMBERED = 8, 40
# A mean with memory m has (1 - m) / (1 + m) of its terms' variance. So of the squared distance
# between new batches and the smoothed loss, this much is their own noise.
OWN_SHARE = (1 + MEMORY**POOLED) / 2
# A batch's mean counts up to this many times the usual spread from its group's smoothed loss.
OUTLIER = 10.0
# A small group's training loss flatters the model most, so a loss counts as some standard errors
# higher. The error falls as samples come in, and exact losses have none, so no optimum moves. The
# more groups there are, the likelier the worst is a flattered one, while among few the margin only
# takes weight from the large ones. So it nears the first number, and is half that at the second.
MOST_STANDARD_ERRORS, MANY_GROUPS = 8.0, 50


class State(TypedDict):
    pending: Tensor  # rows: sums, counts, samples, steps that held the group, steps
    steps: Single
    adapted_at: Single
    lowest: Tensor  # of a batch's means
    highest: Tensor
    noise: Single  # the variance of a batch's mean
    variance: Single  # that of one sample's loss
    samples: Tensor
    margin: Tensor
    batches: Single
    batches_with: Tensor
    new_batches_with: Tensor
    boost: Tensor  # on each group's share of the gradient


def init(like: Tensor) -> State:
    starts = {"boost": 1.0, "lowest": -torch.inf, "highest": torch.inf}
    state = zeros(State, like) | {"pending": like.new_zeros(5, len(like))}
    return state | {name: torch.full_like(like, start) for name, start in starts.items()}


def pace(state: State) -> tuple[Tensor, Tensor]:
    """Return the steps since the last slow update, and the rate of a running mean for this one."""
    elapsed = state["steps"] - state["adapted_at"]
    return elapsed, (elapsed / state["steps"].clamp(1, REMEMBERED)).clamp(max=1)


def with_batch(state: State, batch: Groups) -> Tensor:
    """Return `pending` with this step. A group counts by the share of its passes that held it.

    Each micro-batch takes its own group means, so a group's gradient goes with that share.
    """
    if batch.passes is None:  # a mask would take `stack` off its fast path
        held = torch.threshold(batch.samples, SOME_SAMPLES, 0).sign_()
    else:
        held = batch.passes / batch.passes.amax().clamp(min=1)
    rows = [batch.sums, batch.counts, batch.samples, held, batch.ones]
    return state["pending"] + torch.stack(rows)


def steps_in(state: Any) -> Tensor:
    return state["steps"] + state["pending"][-1, 0]


def pooled(state: Any, latest: Groups) -> tuple[Groups, Any]:
    """Return the pending batches as one, without outliers, and the state that has counted them."""
    sums, counts, samples, held, steps = state["pending"].unbind()
    sums = (sums / counts).clamp_(state["lowest"], state["highest"]).mul_(counts)
    added = {"total": samples, "samples": counts, "new_batches_with": held, "steps": steps[0]}
    counted = {name: state[name] + more for name, more in added.items()}
    batch = replaced(latest, sums=sums, counts=counts, samples=samples)
    return batch, {**state, **counted, "pending": torch.zeros_like(state["pending"])}


def without_first_outliers(state: Any) -> dict[str, Tensor]:
    """The first batch has no past to be judged by, so each group is judged by the typical one."""
    sizes = state["last_losses"].abs()
    sizes = sizes.masked_fill(sizes == 0, torch.inf).sort().values
    typical = sizes.gather(0, ((sizes.isfinite().sum(0, True) - 1) // 2).clamp(min=0))
    losses = state["last_losses"].clamp(-(OUTLIER**2) * typical, OUTLIER**2 * typical)
    return {"last_losses": losses, "sums": losses * state["counts"]}


def moves_smoothly(state: Any, batch: Groups, latest: Groups, expected: Tensor) -> Tensor:
    """Whether the pooled batches agree on their news, as in an oscillation.

    Noise puts the latest batch further from their mean than that is from the expected losses, and
    an outlier at least as far. Half that squared distance leaves room for chance.
    """
    shares, means = _shares_in(latest, state["weights"]), batch.sums / batch.counts
    within, news = (
        shares.dot((errors - shares.dot(errors)).square())
        for errors in (latest.sums / latest.counts - means, means + state["margin"] - expected)
    )
    return within < news / 2


def measured(
    state: Any, batch: Groups, expected: Tensor, gaps_squared: Tensor
) -> dict[str, Tensor]:
    """Return the slow statistics, given the pooled batches and the losses from before them."""
    (elapsed, rate), losses = pace(state), state["last_losses"]
    shares = _shares_in(batch, state["weights"])
    errors = (batch.sums / batch.counts + state["margin"] - expected) * (state["steps"] > 1)
    # What all groups share, as when every loss falls, moves no weight.
    parts = shares * (errors - errors.dot(shares) * shares.dot(shares).lt(0.999)).square()
    noise = state["noise"].lerp(parts.sum(), rate)
    variance = state["variance"].lerp(OWN_SHARE * parts.dot(batch.counts), rate)
    reach = OUTLIER * (noise + gaps_squared).sqrt()
    reach = reach.masked_fill(reach == 0, torch.inf)

    samples = state["samples"]
    standard_errors = torch.where(samples > SOME_SAMPLES**0.5, variance / samples, 0).sqrt()
    margin = MOST_STANDARD_ERRORS * len(samples) / (len(samples) + MANY_GROUPS) * standard_errors

    # A group's share of the gradient is divided by how often batches hold it.
    memory = (1 - 1 / PATIENCE) ** elapsed
    batches = elapsed.addcmul(state["batches"], memory)
    batches_with = state["new_batches_with"].addcmul(state["batches_with"], memory)
    return {
        "noise": noise,
        "variance": variance,
        "lowest": losses - reach,
        "highest": losses + reach,
        "margin": margin,
        "boost": ((batches + 1) / (batches_with + 1)).clamp(max=PATIENCE),
        "batches": batches,
        "batches_with": batches_with,
        "new_batches_with": torch.zeros_like(batches_with),
        "adapted_at": state["steps"],
    }


def _shares_in(batch: Groups, weights: Tensor) -> Tensor:
    """Return the weights of the groups that the batch holds, scaled to sum to 1."""
    shares = weights * (batch.counts > SOME_SAMPLES)
    return shares / shares.sum().clamp(min=SOME_SAMPLES)
