"""Warnings about a `ConstrainedLoss`'s run, from values that the host never waits for."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..rules import running_scale
from ..rules.auto_multipliers import GUESSED_UNIT
from .readout import Readout

LOOK_EVERY, LOOKS = 200, 5
# Over that many looks, a multiplier grew at each and by this much in all, and its violation kept
# this share of its size.
GROWTH, KEPT = 1.5, 0.9
# Exactly zero at two of three or more looks, and never below: a signed value would hardly do that.
CLAMPED_ZEROS, CLAMPED_LOOKS = 2, 3
# One step of y changes the Lagrangian by rho g^2. Measured against the loss, a rho of 1 failed
# where the batch noise alone made that 1, and where the largest value made it 1e-6.
LOUD, FAINT = 0.5, 1e-4
# Measured: a loss of 0.04 times the guessed size still converged, and one of 0.004 did not.
FAR_BELOW_GUESS = 0.01


class Look(NamedTuple):
    """The state of a run: one entry for each constraint, or a row of them for each recent look."""

    multiplier: Tensor
    violation: Tensor
    tolerance: Tensor
    last: Tensor
    visits: Tensor
    noise: Tensor
    peak: Tensor
    loss: Tensor
    unit: Tensor  # what `auto` takes for the loss's size


# A kind of warning, the constraints that it is for, and what it says of them.
Finding = tuple[str, Tensor, str]


class ConstraintAdvice:
    _recent: tuple[Tensor, ...] = ()

    def __init__(self) -> None:
        self._steps = 0
        self._readout = Readout()
        self._said: set[str] = set()

    def check(
        self,
        rho: float | None,
        auto: bool,
        look: Callable[[], Look],
        label: Callable[[int], str],
        lag: float,
    ) -> None:
        """Count a step, in which a constraint is evaluated once in `lag`."""
        self._steps += 1
        if self._steps % (LOOK_EVERY * round(lag)) == 0:
            self._readout.send(None, torch.stack(look()))
        for _, rows in self._readout.take():
            self._recent = (*self._recent[1 - LOOKS :], rows)
            for kind, wrong, text in self._findings(rho, auto):
                if kind not in self._said and any(wrong.tolist()):
                    self._said.add(kind)
                    name = label(wrong.tolist().index(True))
                    warnings.warn(f"the constraint {name} {text}", stacklevel=2)

    def _findings(self, rho: float | None, auto: bool) -> Iterator[Finding]:
        now, looks = Look(*self._recent[-1]), Look(*torch.stack(self._recent, 1))
        if auto:
            yield from _of_auto(now)
        elif rho:
            yield from _of_a_fixed_rho(now, rho)
        if len(self._recent) >= CLAMPED_LOOKS:
            yield from _of_clamping(looks)
        if len(self._recent) == LOOKS:
            yield from _of_no_progress(looks)


def _of_a_fixed_rho(now: Look, rho: float) -> Iterator[Finding]:
    stays = (now.violation > now.tolerance) & (now.violation > now.peak / 10)
    faint = stays & (rho * now.peak.square() < FAINT * now.loss)
    yield (
        "rho",
        faint | (rho * now.noise > LOUD * now.loss) & (now.loss > 0),
        f"is too small, or too noisy, for rho={rho:g} beside this loss. Pass rho='auto' to HiBSA",
    )


def _of_auto(now: Look) -> Iterator[Finding]:
    # The peak comes from squares, so it is zero for the smallest values.
    size = torch.fmax(now.peak, now.last.abs())
    yield "range", running_scale.cannot_measure(size), f"has values {running_scale.OUT_OF_RANGE}"
    yield (
        "guess",
        (now.unit == GUESSED_UNIT) & (now.loss > 0) & (now.loss < FAR_BELOW_GUESS * now.unit),
        "may have far too large a step: the first loss was exactly zero, so its size was taken to "
        f"be {GUESSED_UNIT:g}. Add a constant of its usual size to the loss",
    )


def _of_clamping(looks: Look) -> Iterator[Finding]:
    yield (
        "clamped",
        _is_growing(looks) & _is_clamped(looks),
        "seems to be clamped at zero, as by relu. Then its multiplier can never fall, and grows "
        "until it wrecks the model. Pass the signed value, which is negative where there is slack",
    )


def _of_no_progress(looks: Look) -> Iterator[Finding]:
    earlier, violation = looks.violation[0], looks.violation[-1]
    stays = (violation > looks.tolerance[-1]) & (earlier > 0) & (violation > KEPT * earlier)
    yield (
        "infeasible",
        _is_growing(looks) & stays & ~_is_clamped(looks),
        "has a multiplier that keeps growing, while its violation does not fall. It may be "
        "impossible to meet, or have no gradient: loosen it, or cap the multiplier. If the loss "
        "started near zero, add a constant of its usual size to it",
    )
    yield (
        "unevaluated",
        looks.visits[-1] == 0,
        "has not had a finite value in any batch so far, so it is not being enforced",
    )


def _is_growing(looks: Look) -> Tensor:
    sizes = looks.multiplier.abs()
    return (sizes.diff(dim=0) > 0).all(0) & (sizes[-1] > GROWTH * sizes[0])


def _is_clamped(looks: Look) -> Tensor:
    never_negative = ((looks.last >= 0) & (looks.violation >= 0)).all(0)
    return never_negative & ((looks.last == 0).sum(0) >= CLAMPED_ZEROS)
