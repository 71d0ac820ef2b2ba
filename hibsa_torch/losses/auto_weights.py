"""`rho="auto"` for group weights.

It is the y-update (13) with an infinite rho, on smoothed losses: y = prox(c + losses / gamma), and
the centre c follows y. The first part answers a gap between groups at once and damps the rotation
between x and y. The second removes all bias. This file chooses gamma and the centre's rate.
"""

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
# Under batch noise the centre is slow, which also keeps it from chasing groups that are being
# memorised. Its rate and the gain rise as the noise falls. At its fastest it stays well below the
# smoothing's rate, or the lag would undo the damping.
RECENTER, FASTEST = 0.002, 0.025
# A group's share of the gradient is divided by how often batches hold it, down to this.
RAREST = 0.01
# The statistics are slow, so they are updated this seldom. Odd, so as to see a zigzag.
EVERY = 7

_CARRIED = ("sums", "counts", "latest")


class AutoWeights(Running):
    def __init__(self, state: dict[str, Tensor], is_fresh: bool) -> None:
        super().__init__(state)
        self._steps: int | None = 0 if is_fresh else None

    @staticmethod
    def fresh(like: Tensor) -> dict[str, Tensor]:
        scalars = ("steps", "batches", "square", "noise", "peak", "size", "step", "recenter")
        state = Running.fresh(like) | {name: like.new_zeros(()) for name in scalars}
        vectors = {name: torch.zeros_like(like) for name in ("trend", "batches_with", "latest")}
        return state | vectors | {"boost": torch.ones_like(like)}

    def followed(self, tally: Tally) -> tuple[Tensor, dict[str, Tensor]]:
        state = self.state
        sums = tally.sums.add(state["sums"], alpha=MEMORY)
        counts = tally.counts.add(state["counts"], alpha=MEMORY)
        means = tally.sums / tally.counts
        latest = torch.where(tally.counts > SOME_SAMPLES, means, state["latest"])
        return sums / counts, {"sums": sums, "counts": counts, "latest": latest}

    def boosted(self, weights: Tensor) -> Tensor:
        return weights * self.state["boost"]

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
        state, center, due = self.state, buffers["center"], self._is_due(on_host)
        weights, present = reading.state["weights"], reading.state["present"]
        state["batches_with"].add_(tally.other_counts > SOME_SAMPLES)
        state["total"].add_(tally.other_counts)
        torch._foreach_add_([state["steps"], state["batches"]], 1)
        if due is not False:
            center.copy_(torch.where(state["steps"] == 1, weights, center))
            jumps = reading.state["latest"] - state["latest"]
            again = present & (state["latest"] != 0)
            new = _adapted(state, weights, center, reading.values, jumps, again)
            if due is None:
                now = torch.as_tensor(is_due(state["steps"]))
                new = {name: torch.where(now, value, state[name]) for name, value in new.items()}
            torch._foreach_copy_([state[name] for name in new], list(new.values()))
        center.lerp_(weights, state["recenter"])
        return [state[name] for name in _CARRIED], [reading.state[name] for name in _CARRIED]

    def _is_due(self, on_host: bool) -> bool | None:
        """Whether the slow statistics change in this step, or None if only the device knows."""
        if not on_host:
            self._steps = None
            return None
        self._steps = (int(self.state["steps"]) if self._steps is None else self._steps) + 1
        return bool(is_due(self._steps))


def is_due(steps: int | Tensor) -> bool | Tensor:
    return (steps <= EVERY) | (steps % EVERY == 0)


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
