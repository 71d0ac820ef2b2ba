"""What the host knows of a `RobustLoss`'s run, from values that it never waits for."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._readout import Readout
from ...prox import CappedSimplex
from ..rules import running_scale
from ..rules.auto_weights import MOVE_EVERY
from ..rules.weights import PATIENCE

LOOK_EVERY = 32
ADVISE_AT = 20
# Groups with at least this many samples so far, and sizes this far apart, are in different units.
ENOUGH_SAMPLES, FAR_APART = 10, 100.0
# So many groups, of which no batch holds one twice, are likely to be single samples.
SAMPLES_AS_GROUPS = 256


class GroupAdvice:
    """Knows when no group has been away for long, and warns of groups that fit badly.

    Attributes:
        fresh_until: the step up to which every group surely counts with a loss of its own.
    """

    def __init__(self, groups: int, names: tuple[str, ...] | None) -> None:
        self.groups, self._names = groups, names or range(groups)
        self._not_finite: Tensor | None = None
        self._steps = self._checks = 0
        self._counts: list[Tensor] = []
        self._readout = Readout()
        self.forget_freshness()

    def see(self, has_ids: bool, counts: Tensor, not_finite: Tensor | None) -> None:
        """Take note of a training batch."""
        self._not_finite = not_finite
        if has_ids and self.groups >= SAMPLES_AS_GROUPS and len(self._counts) < ADVISE_AT:
            self._counts.append(counts.amax())

    def all_are_fresh(self) -> bool:
        """Whether every group surely counts with a loss of its own, which spares a few ops."""
        return self._steps < self.fresh_until

    def forget_freshness(self) -> None:
        self.fresh_until, self._freshness = 0, Readout()

    def count_step(self, seen: Tensor, ageing: float) -> None:
        self._steps += 1
        if self._steps % LOOK_EVERY == 0 or self._steps & (self._steps - 1) == 0:
            self._freshness.send(seen.amin(0, True), partial(self._promise, self._steps, ageing))
            if self._not_finite is not None and self._steps > PATIENCE:
                self._readout.send(self._not_finite & (seen <= 0), self._judge_lost)
        if self._freshness.sent:
            self._freshness.deliver()

    def _promise(self, step: int, ageing: float, least_seen: Tensor) -> None:
        # Under "auto", `seen` is as old as the weights' last move.
        self.fresh_until = step + int(least_seen.tolist()[0] / ageing) - MOVE_EVERY - 1

    def check(
        self, moves: bool, auto: bool, running: dict[str, Tensor], plain: bool, prox: Any
    ) -> None:
        """`plain` says that the weights follow the losses as they are."""
        self._checks += 1
        if self._checks == ADVISE_AT and moves:
            sizes = (running["sums"] / running["counts"]).nan_to_num()
            sizes = sizes * (running["total"] >= ENOUGH_SAMPLES)
            mean = (running["sums"].abs().sum() / running["counts"].sum()).nan_to_num()
            most = torch.stack(self._counts or [0 * mean]).amax()
            start = torch.cat([torch.stack([mean, most]), sizes])
            self._readout.send(start, partial(self._judge_start, auto, plain, prox))
        if self._readout.sent:
            self._readout.deliver()

    def _judge_lost(self, lost: Tensor) -> None:
        for group in lost.nonzero()[:1, 0].tolist():
            self._readout.warn_once(
                "lost",
                f"group {self._names[group]!r} has had no finite loss for {PATIENCE} steps, "
                "and is left out of training until it has one",
            )

    def _judge_start(self, auto: bool, plain: bool, prox: Any, start: Tensor) -> None:
        warn = partial(self._readout.warn_once, "start")
        loss, most_of_a_group, *sizes = start.tolist()
        if auto and running_scale.cannot_measure(start[:1]).tolist()[0]:
            warn(f"losses of about {loss:.2g} are {running_scale.OUT_OF_RANGE}")
        is_cvar = isinstance(prox, CappedSimplex)
        if 0 < most_of_a_group <= 1 + is_cvar:
            warn(
                f"if each of these {self.groups} groups is one sample, its weight sees its loss "
                "only once an epoch and lags behind. `hibsa_torch.tail_loss(losses, share)` "
                "trains on the worst samples directly"
            )
        known = sorted((size, group) for group, size in enumerate(sizes) if size > 0)
        # Losses of both signs may be near zero by chance.
        if plain and min(sizes) >= 0 and known and known[-1][0] > FAR_APART * known[0][0]:
            low, high = (f"{self._names[g]!r} near {size:.2g}" for size, g in (known[0], known[-1]))
            warn(
                f"the groups' losses start far apart, {low} and {high}, so the largest takes the "
                "weight whatever the others lose. If their units differ, pass scale='start' to "
                "RobustLoss; if not, scale=1 says so"
            )
