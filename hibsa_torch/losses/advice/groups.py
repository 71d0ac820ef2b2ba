"""What the host knows of a `RobustLoss`'s run, from values that it never waits for."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ...prox import CappedSimplex
from ..rules import running_scale
from ..rules.auto_weights import MOVE_EVERY
from ..rules.weights import PATIENCE
from .readout import Readout

LOOK_EVERY = 32
ADVISE_AT = 20
# Measured to fail at the default rho of 0.01: 100 groups in batches of 128, and losses 100 times
# larger or smaller than 1. Ten groups are fine.
MANY_GROUPS, FEW_SAMPLES_EACH, LARGE_STEP_FOR_ALL = 30, 5, 0.3
DEFAULT_RHO, SMALL_LOSS, LARGE_LOSS = 0.01, 0.03, 30.0
LARGE_STEP = 10.0
# Groups with at least this many samples so far, and sizes this far apart, are in different units.
ENOUGH_SAMPLES, FAR_APART = 10, 100.0
# So many groups, of which no batch holds one twice, are likely to be single samples.
SAMPLES_AS_GROUPS = 256


class GroupAdvice:
    """Knows when no group has been away for long, and warns where the rho is known to fail.

    Attributes:
        fresh_until: the step up to which every group surely counts with a loss of its own.
    """

    _told: frozenset[str] = frozenset()

    def __init__(self, groups: int, names: tuple[str, ...] | None) -> None:
        self.groups, self._names = groups, names or range(groups)
        self._ids: Any = None
        self._not_finite: Tensor | None = None
        self._steps = self._checks = 0
        self._counts: list[Tensor] = []
        self._start, self._lost = Readout(), Readout()
        self.forget_freshness()

    def see(self, ids: Any, counts: Tensor, not_finite: Tensor | None, lacks_scores: bool) -> None:
        """Take note of a training batch."""
        self._ids, self._not_finite = ids, not_finite
        if self.groups >= SAMPLES_AS_GROUPS and len(self._counts) < ADVISE_AT:
            self._counts.append(counts.amax())
        if lacks_scores:
            self._tell(
                "scores",
                "an earlier batch had scores and this one has none, so the weights follow a mix of "
                "scores and training losses. Pass the latest scores again, or NaN for each group",
            )

    def all_are_fresh(self) -> bool:
        """Whether every group surely counts with a loss of its own, which spares a few ops."""
        return self._steps < self.fresh_until

    def forget_freshness(self) -> None:
        self.fresh_until, self._freshness = 0, Readout()

    def count_step(self, seen: Tensor, ageing: float) -> None:
        self._steps += 1
        if self._steps % LOOK_EVERY == 0 or self._steps & (self._steps - 1) == 0:
            self._freshness.send(self._steps, seen.amin(0, keepdim=True))
            if self._not_finite is not None and self._steps > PATIENCE:
                self._lost.send(None, self._not_finite & (seen <= 0))
        for step, least in self._freshness.take() if self._freshness.sent else ():
            # Under "auto", `seen` is as old as the weights' last move.
            self.fresh_until = step + int(least.tolist()[0] / ageing) - MOVE_EVERY - 1

    def check(
        self, rho: float | None, auto: bool, running: dict[str, Tensor], plain: bool, prox: Any
    ) -> None:
        """`plain` says that the weights follow the losses as they are."""
        self._checks += 1
        if self._checks == ADVISE_AT and (rho or auto):
            sizes = (running["sums"] / running["counts"]).nan_to_num()
            sizes = sizes * (running["total"] >= ENOUGH_SAMPLES)
            mean = (running["sums"].abs().sum() / running["counts"].sum()).nan_to_num()
            most = torch.stack(self._counts or [0 * mean]).amax()
            self._start.send(None, torch.cat([torch.stack([mean, most]), sizes]))
        for _, start in self._start.take() if self._start.sent else ():
            self._judge_start(start, rho, auto, plain, prox)
        for _, lost in self._lost.take() if self._lost.sent else ():
            for group in lost.nonzero()[:1, 0].tolist():
                self._tell(
                    "lost",
                    f"group {self._names[group]!r} has had no finite loss for {PATIENCE} steps, "
                    "and is left out of training until it has one",
                )

    def _judge_start(
        self, start: Tensor, rho: float | None, auto: bool, plain: bool, prox: Any
    ) -> None:
        loss, most_of_a_group, *sizes = start.tolist()
        if auto and running_scale.cannot_measure(start[:1]).tolist()[0]:
            self._tell("start", f"losses of about {loss:.2g} are {running_scale.OUT_OF_RANGE}")
        is_cvar = isinstance(prox, CappedSimplex)
        if self._ids is not None and 0 < most_of_a_group <= 1 + is_cvar:
            self._tell(
                "start",
                f"if each of these {self.groups} groups is one sample, its weight sees its loss "
                "only once an epoch and lags behind. `hibsa_torch.tail_loss(losses, share)` "
                "trains on the worst samples directly",
            )
        if rho and (cause := self._cause(rho, loss)):
            self._tell(
                "start",
                f"rho={rho:g} is known to train badly with {cause}. Pass rho='auto' to HiBSA, "
                "and consider floor=0.5 for RobustLoss",
            )
        known = sorted((size, group) for group, size in enumerate(sizes) if size > 0)
        # Losses of both signs may be near zero by chance.
        if plain and min(sizes) >= 0 and known and known[-1][0] > FAR_APART * known[0][0]:
            low, high = (f"{self._names[g]!r} near {size:.2g}" for size, g in (known[0], known[-1]))
            self._tell(
                "start",
                f"the groups' losses start far apart, {low} and {high}, so the largest takes the "
                "weight whatever the others lose. If their units differ, pass scale='start' to "
                "RobustLoss; if not, scale=1 says so",
            )

    def _tell(self, topic: str, message: str) -> None:
        if topic not in self._told:
            self._told |= {topic}
            warnings.warn(message, stacklevel=2)

    def _cause(self, rho: float, loss: float) -> str | None:
        ids = self._ids
        samples = None if ids is None else len(ids) if getattr(ids, "ndim", 1) else 1
        sparse = samples is not None and samples < FEW_SAMPLES_EACH * self.groups
        if sparse and self.groups >= MANY_GROUPS and rho * self.groups >= LARGE_STEP_FOR_ALL:
            return f"{self.groups} groups in batches of {samples}"
        unusual = rho == DEFAULT_RHO and loss > 0 and not SMALL_LOSS <= loss <= LARGE_LOSS
        return f"losses of about {loss:.2g}" if unusual or rho * loss > LARGE_STEP else None
