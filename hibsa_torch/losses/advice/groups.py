"""What the host knows of a `RobustLoss`'s run, from values that it never waits for."""

import warnings
from typing import Any

from torch import Tensor

from ..rules import running_scale
from .readout import Readout

LOOK_EVERY = 32
ADVISE_AT = 20
# Measured to fail at the default rho of 0.01: 100 groups in batches of 128, and losses 100 times
# larger or smaller than 1. Ten groups are fine.
MANY_GROUPS, FEW_SAMPLES_EACH, LARGE_STEP_FOR_ALL = 30, 5, 0.3
DEFAULT_RHO, SMALL_LOSS, LARGE_LOSS = 0.01, 0.03, 30.0
LARGE_STEP = 10.0


class GroupAdvice:
    """Knows when no group has been away for long, and warns where the rho is known to fail.

    Attributes:
        latest_groups: those of the latest batch, if its losses were per sample.
        fresh_until: the step up to which every group surely counts with a loss of its own.
    """

    _told_of_scores = False

    def __init__(self, groups: int) -> None:
        self.groups = groups
        self.latest_groups: Any = None
        self._steps = self._checks = 0
        self._advised = False
        self._loss = Readout()
        self.forget_freshness()

    def all_are_fresh(self) -> bool:
        """Whether every group surely counts with a loss of its own, which spares a few ops."""
        return self._steps < self.fresh_until

    def forget_freshness(self) -> None:
        self.fresh_until, self._freshness = 0, Readout()

    def count_step(self, seen: Tensor, ageing: float) -> None:
        self._steps += 1
        if self._steps % LOOK_EVERY == 0 or self._steps & (self._steps - 1) == 0:
            self._freshness.send(self._steps, seen.amin(0, keepdim=True))
        for step, least in self._freshness.take():
            self.fresh_until = step + int(least.tolist()[0] / ageing) - 1

    def warn_of_missing_scores(self) -> None:
        if not self._told_of_scores:
            self._told_of_scores = True
            warnings.warn(
                "an earlier batch had scores and this one has none, so the weights follow a mix of "
                "scores and training losses. Pass the latest scores again, or NaN for each group",
                stacklevel=2,
            )

    def check(self, rho: float | None, auto: bool, running: dict[str, Tensor]) -> None:
        if self._advised or not (rho or auto):
            return
        self._checks += 1
        if self._checks == ADVISE_AT:
            means = running["sums"].abs().sum() / running["counts"].sum()
            self._loss.send(None, means.nan_to_num()[None])
        for _, sent in self._loss.take():
            self._advised, loss = True, sent.tolist()[0]
            if auto and running_scale.cannot_measure(sent).tolist()[0]:
                message = f"losses of about {loss:.2g} are {running_scale.OUT_OF_RANGE}"
                warnings.warn(message, stacklevel=2)
            if rho and (cause := self._cause(rho, loss)):
                warnings.warn(
                    f"rho={rho:g} is known to train badly with {cause}. Pass rho='auto' to HiBSA, "
                    "and consider floor=0.5 for RobustLoss",
                    stacklevel=2,
                )

    def _cause(self, rho: float, loss: float) -> str | None:
        ids = self.latest_groups
        samples = None if ids is None else len(ids) if getattr(ids, "ndim", 1) else 1
        sparse = samples is not None and samples < FEW_SAMPLES_EACH * self.groups
        if sparse and self.groups >= MANY_GROUPS and rho * self.groups >= LARGE_STEP_FOR_ALL:
            return f"{self.groups} groups in batches of {samples}"
        unusual = rho == DEFAULT_RHO and loss > 0 and not SMALL_LOSS <= loss <= LARGE_LOSS
        return f"losses of about {loss:.2g}" if unusual or rho * loss > LARGE_STEP else None
