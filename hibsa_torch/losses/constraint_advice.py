"""Warnings about a `ConstrainedLoss`'s run, from values that the host never waits for."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .readout import Readout

LOOK_EVERY, LOOKS = 200, 5
# Over that many looks, a multiplier grew at each and by this much in all, and its violation kept
# this share of its size.
GROWTH, KEPT = 1.5, 0.9
# One step of y changes the Lagrangian by rho g^2. Measured against the loss, a rho of 1 failed
# where the batch noise alone made that 1, and where the largest value made it 1e-6.
LOUD, FAINT = 0.5, 1e-4


class Look(NamedTuple):
    """The state of a run, with one entry for each constraint."""

    multiplier: Tensor
    violation: Tensor
    tolerance: Tensor
    visits: Tensor
    noise: Tensor
    peak: Tensor
    loss: Tensor


# A kind of warning, the constraints that it is for, and what it says of them.
Finding = tuple[str, Tensor, str]


class ConstraintAdvice:
    _recent: tuple[Tensor, ...] = ()

    def __init__(self) -> None:
        self._steps = 0
        self._readout = Readout()
        self._said: set[str] = set()

    def check(
        self, rho: float | None, look: Callable[[], Look], label: Callable[[int], str], lag: float
    ) -> None:
        """Count a step, in which a constraint is evaluated once in `lag`."""
        self._steps += 1
        if self._steps % (LOOK_EVERY * round(lag)) == 0:
            self._readout.send(None, torch.stack(look()))
        for _, rows in self._readout.take():
            self._recent = (*self._recent[1 - LOOKS :], rows)
            for kind, wrong, text in self._findings(rho):
                if kind not in self._said and any(wrong.tolist()):
                    self._said.add(kind)
                    name = label(wrong.tolist().index(True))
                    warnings.warn(f"the constraint {name} {text}", stacklevel=2)

    def _findings(self, rho: float | None) -> Iterator[Finding]:
        if rho:
            yield from _of_a_fixed_rho(Look(*self._recent[-1]), rho)
        if len(self._recent) == LOOKS:
            yield from _over_time(Look(*torch.stack(self._recent, 1)))


def _of_a_fixed_rho(now: Look, rho: float) -> Iterator[Finding]:
    stays = (now.violation > now.tolerance) & (now.violation > now.peak / 10)
    faint = stays & (rho * now.peak.square() < FAINT * now.loss)
    yield (
        "rho",
        faint | (rho * now.noise > LOUD * now.loss) & (now.loss > 0),
        f"is too small, or too noisy, for rho={rho:g} beside this loss. Pass rho='auto' to HiBSA",
    )


def _over_time(looks: Look) -> Iterator[Finding]:
    """Each field has one row for each look, the oldest first."""
    sizes, earlier, violation = looks.multiplier.abs(), looks.violation[0], looks.violation[-1]
    growing = (sizes.diff(dim=0) > 0).all(0) & (sizes[-1] > GROWTH * sizes[0])
    stays = (violation > looks.tolerance[-1]) & (earlier > 0) & (violation > KEPT * earlier)
    yield (
        "infeasible",
        growing & stays,
        "has a multiplier that keeps growing, while its violation does not fall. It may be "
        "impossible to meet, or have no gradient: loosen it, or cap the multiplier",
    )
    yield (
        "unevaluated",
        looks.visits[-1] == 0,
        "has not had a finite value in any batch so far, so it is not being enforced",
    )
