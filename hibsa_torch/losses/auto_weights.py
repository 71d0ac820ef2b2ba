"""`rho="auto"` for group weights.

It is the y-update (13) with an infinite rho, on smoothed losses: y = prox(c + losses / gamma), and
the centre c follows y. The first part answers a gap between groups at once and damps the rotation
between x and y. The second removes all bias. This file chooses gamma and the centre's rate.
"""

from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalar
from . import yardstick
from .grouping import SOME_SAMPLES
from .ledger import Reading, Tally
from .running import MEMORY, Running

# A group whose loss is one yardstick above the mean gains this share of a typical weight at once.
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
# Multiples of this add up without rounding.
EXACT_FRACTION = 2**-10
# A small group's training loss flatters the model most, so a loss counts as some standard errors
# higher. The error falls as samples come in, and exact losses have none, so no optimum moves. The
# more groups there are, the likelier the worst is a flattered one, while among few the margin only
# takes weight from the large ones. So it nears the first number, and is half that at the second.
MOST_STANDARD_ERRORS, MANY_GROUPS = 8.0, 50
# The statistics are slow, so after the first steps they are updated this seldom. A prime, so as to
# see a zigzag and not to fall in with groups that take turns.
EVERY = 13


class AutoWeights(Running):
    """Most steps only smooth the losses and move the centre. All else waits for a due step."""

    def __init__(self, state: dict[str, Tensor], is_fresh: bool) -> None:
        super().__init__(state)
        self._steps: int | None = 0 if is_fresh else None

    @staticmethod
    def fresh(like: Tensor) -> dict[str, Tensor]:
        scalars = ("steps", "adapted_at", "batches", "square", "noise", "variance", "peak", "size")
        vectors = ("trend", "batches_with", "new_batches_with", "latest", "samples", "margin")
        state = {name: like.new_zeros(()) for name in (*scalars, "step", "recenter")}
        state |= {name: torch.zeros_like(like) for name in vectors}
        return Running.fresh(like) | state | {"boost": torch.ones_like(like)}

    def followed(self, tally: Tally) -> tuple[Tensor, dict[str, Tensor]]:
        state = self.state
        sums = tally.sums.add(state["sums"], alpha=MEMORY)
        counts = tally.counts.add(state["counts"], alpha=MEMORY)
        return state["margin"].addcdiv(sums, counts), {"sums": sums, "counts": counts}

    def boosted(self, weights: Tensor) -> Tensor:
        return weights.mul(self.state["boost"])

    def coefficients(self, step: Scalar, pull: Scalar) -> tuple[Scalar, Scalar]:
        return (self.state["step"], 1.0) if isinstance(step, Tensor) or step else (step, pull)

    def commit(
        self,
        buffers: dict[str, Tensor],
        tally: Tally,
        reading: Reading,
        recenter: float,
        on_host: bool,
    ) -> tuple[list[Tensor], list[Tensor]]:
        state, center, read = self.state, buffers["center"], reading.state
        self._unbooked.append(tally)
        steps = self._count_step(on_host)
        if not on_host or is_due(steps):
            center.copy_(torch.where(self.booked()["steps"] == 1, read["weights"], center))
            self._write(_adapted(state, center, tally, reading), is_due(steps))
        if not on_host or is_due(steps) or is_due(steps + 1):
            latest = torch.where(read["present"], tally.sums / tally.counts, state["latest"])
            self._write({"latest": latest}, is_due(steps) | is_due(steps + 1))
        center.lerp_(read["weights"], state["recenter"])
        return [state["sums"], state["counts"]], [read["sums"], read["counts"]]

    def note_overwritten(self) -> None:
        super().note_overwritten()
        self._steps = None

    def _count_step(self, on_host: bool) -> Any:
        """Return the steps so far, this one included: a number, or a tensor on the device."""
        if not on_host:
            self._steps = None
            return self.booked()["steps"]
        self._steps = int(self.booked()["steps"]) if self._steps is None else self._steps + 1
        return self._steps

    def _write(self, new: dict[str, Tensor], due: bool | Tensor) -> None:
        if isinstance(due, Tensor):
            new = {name: torch.where(due, value, self.state[name]) for name, value in new.items()}
        torch._foreach_copy_([self.state[name] for name in new], list(new.values()))

    def _book(self, tallies: list[Tally]) -> None:
        # The iterates depend on exact sums alone, so an early booking for a save changes no bit.
        counts = torch.stack([tally.other_counts for tally in tallies])
        self.state["total"].add_(counts.sum(0))
        pooled = any(tally.holders is not None for tally in tallies)
        held = _shares_of_passes(tallies) if pooled else counts > SOME_SAMPLES
        self.state["new_batches_with"].add_(held.sum(0))
        self.state["steps"].add_(len(tallies))


def is_due(steps: Any) -> Any:
    return (steps <= EVERY) | (steps % EVERY == 0)


def _shares_of_passes(tallies: list[Tally]) -> Tensor:
    """Return, for each step, how many of its passes held each group, over the most for any.

    Each micro-batch takes its own group means, so a group's gradient goes with that number.
    """
    passes = torch.stack([tally.held() for tally in tallies])
    shares = passes / passes.amax(1, keepdim=True).clamp(min=1)
    return (shares / EXACT_FRACTION).ceil() * EXACT_FRACTION


def _adapted(
    state: dict[str, Tensor], center: Tensor, tally: Tally, reading: Reading
) -> dict[str, Tensor]:
    """Return the slow statistics after a due step."""
    weights, smoothed = reading.state["weights"], reading.values
    tiny = torch.finfo(weights.dtype).tiny
    shares = weights / weights.sum().clamp(min=tiny)
    gaps = smoothed - shares.dot(smoothed)
    square = shares.dot(gaps.square()) + (LEAST_GAP * shares.dot(smoothed.abs())).square()
    rate = state["steps"].reciprocal().clamp(min=yardstick.over(yardstick.LEVEL_RATE, EVERY))
    square = state["square"].lerp(square, rate)

    jumps = tally.sums / tally.counts - state["latest"]
    measured = shares * (reading.state["present"] & (state["latest"] != 0))
    parts = measured * jumps.square() / (2 * measured.sum().clamp(min=tiny))
    noise_rate = yardstick.over(yardstick.NOISE_RATE, EVERY)
    noise = state["noise"].lerp(parts.sum(), noise_rate)
    variance = state["variance"].lerp(parts.dot(tally.counts), noise_rate)

    push, level = weights - center, square.sqrt()
    peak = torch.maximum(state["peak"], level)
    # A push that rounds to zero because the step is tiny must not pass for settled.
    unsettled = push.norm() + torch.finfo(push.dtype).eps >= SETTLED * state["step"] * level
    boldness, steady = yardstick.boldness(peak, noise), unsettled & (push.dot(state["trend"]) >= 0)
    size = yardstick.updated(state["size"], level, peak, noise, steady, EVERY)
    # The sum of squares is one over the number of groups that share the weight.
    step = torch.where(size > tiny**0.5, GAIN * boldness * center.dot(center) / size, 0)
    return (
        _frequencies(state)
        | _margins(state, reading, variance)
        | {
            "square": square,
            "noise": noise,
            "peak": peak,
            "size": size,
            "step": step,
            "recenter": (RECENTER * boldness.square()).clamp(max=FASTEST),
            "trend": state["trend"].lerp(push, yardstick.over(yardstick.TREND_RATE, EVERY)),
        }
    )


def _margins(state: dict[str, Tensor], reading: Reading, variance: Tensor) -> dict[str, Tensor]:
    """Return what is added to each group's loss, given the variance of one sample's."""
    samples = state["samples"].add(reading.state["counts"], alpha=EVERY * (1 - MEMORY))
    errors = torch.where(samples > SOME_SAMPLES**0.5, variance / samples, 0).sqrt()
    factor = MOST_STANDARD_ERRORS * len(samples) / (len(samples) + MANY_GROUPS)
    return {"variance": variance, "samples": samples, "margin": factor * errors}


def _frequencies(state: dict[str, Tensor]) -> dict[str, Tensor]:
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
