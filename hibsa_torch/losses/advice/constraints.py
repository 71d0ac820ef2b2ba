"""Warnings about a `ConstrainedLoss`'s run, from values that the host never waits for."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._readout import Readout
from ..rules import running_scale
from ..rules.auto_multipliers import ANSWERED, LARGEST_BOOST

LOOK_EVERY, LOOK_EVERY_UNDER_AUTO, LOOKS = 200, 100, 5
# Over that many looks, a multiplier grew at each and by this much in all, and its violation kept
# this share of its size.
GROWTH, KEPT = 1.5, 0.9
# Exactly zero at two of three or more looks, and never below: a signed value would hardly do that.
CLAMPED_ZEROS, CLAMPED_LOOKS = 2, 3
# One step of y changes the Lagrangian by rho g^2. Measured against the loss, a rho of 1 failed
# where the batch noise alone made that 1, and where the largest value made it 1e-6.
LOUD, FAINT = 0.5, 1e-4
# Under `auto`, the boost was at its largest for this many looks, and the violation kept this share.
STALLED_LOOKS, STALLED_KEPT = 3, 0.998
# Among many constraints a few always lag. They count if they are this share of the active ones, or
# keep this share of their peak through all looks.
WIDESPREAD, GROSS = 0.1, 0.25

_GROWS = "has a multiplier that keeps growing, while its violation does not fall. It may be"
_CLAMPED = (
    "seems to be clamped at zero, as by relu. Then its multiplier can never fall, and grows until "
    "it wrecks the model. Pass the signed value, which is negative where there is slack"
)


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
    # These are zero without `auto`.
    boost: Tensor
    recent: Tensor
    highest: Tensor
    price: Tensor


# A kind of warning, the constraints that it is for, and what it says of them.
Finding = tuple[str, Tensor, str]
Labels = Callable[[int], str]


class ConstraintAdvice:
    def __init__(self) -> None:
        self._steps, self._readout = 0, Readout()
        self._recent: list[Tensor] = []

    def check(
        self, rho: float | None, auto: bool, look: Callable[[], Look], label: Labels, lag: float
    ) -> None:
        """Count a step, in which a constraint is evaluated once in `lag`."""
        self._steps += 1
        if self._steps % ((LOOK_EVERY_UNDER_AUTO if auto else LOOK_EVERY) * round(lag)) == 0:
            self._readout.send(torch.stack(look()), partial(self._judge, rho, auto, label))
        self._readout.deliver()

    def _judge(self, rho: float | None, auto: bool, label: Labels, rows: Tensor) -> None:
        self._recent = [*self._recent[1 - LOOKS :], rows]
        for kind, wrong, text in self._findings(rho, auto):
            if any(marks := wrong.tolist()):
                self._readout.warn_once(kind, f"the constraint {label(marks.index(True))} {text}")

    def _findings(self, rho: float | None, auto: bool) -> Iterator[Finding]:
        now, looks = Look(*self._recent[-1]), Look(*torch.stack(self._recent, 1))
        if auto:
            yield from _of_auto(now)
        elif rho:
            yield from _of_a_fixed_rho(now, rho)
        if len(self._recent) >= CLAMPED_LOOKS:
            yield "clamped", _is_growing(looks) & _is_clamped(looks), _CLAMPED
        if auto and len(self._recent) >= STALLED_LOOKS:
            yield from _of_a_stall(looks)
        if len(self._recent) == LOOKS:
            yield from () if auto else _of_no_progress(looks)
            unseen = "has not had a finite value in any batch so far, so it is not being enforced"
            yield "unevaluated", now.visits == 0, unseen


def _of_a_fixed_rho(now: Look, rho: float) -> Iterator[Finding]:
    stays = (now.violation > now.tolerance) & (now.violation > now.peak / 10)
    faint = stays & (rho * now.peak.square() < FAINT * now.loss)
    remedy = f"for rho={rho:g} beside this loss. Drop rho, or rescale the constraint"
    yield "rho", faint, f"is too small {remedy}"
    yield "rho", (rho * now.noise > LOUD * now.loss) & (now.loss > 0), f"is too large {remedy}"


def _of_auto(now: Look) -> Iterator[Finding]:
    # The peak comes from squares, so it is zero for the smallest values.
    size = torch.fmax(now.peak, now.last.abs())
    diverged = "If they have grown so large, the run has diverged: lower lr, or add a `penalty`"
    text = f"has values {running_scale.OUT_OF_RANGE}. {diverged}"
    yield "range", running_scale.cannot_measure(size), text


def _of_a_stall(looks: Look) -> Iterator[Finding]:
    latest = Look(*(rows[-STALLED_LOOKS:] for rows in looks))
    now, sizes = Look(*(rows[-1] for rows in latest)), latest.multiplier.abs()
    boosted = looks.boost >= STALLED_KEPT * LARGEST_BOOST
    pushed = boosted[-STALLED_LOOKS:].all(0) & (sizes[-1] > sizes[0])
    stays = (now.violation > now.tolerance) & (now.recent > STALLED_KEPT * latest.recent[0])
    # From the loss's own optimum, x follows a multiplier that is still far too small to show.
    starting = (now.recent > KEPT * now.highest) & (now.price > ANSWERED**2 * sizes[-1])
    stalled = pushed & stays & ~starting & ~_is_clamped(looks)
    widespread = stalled.sum() >= WIDESPREAD * sizes[-1].count_nonzero()
    gross = (boosted.sum(0) == LOOKS) & (now.violation > GROSS * now.peak)
    causes = (
        "impossible to meet, alone or beside the others: loosen it, or cap the multiplier. Or it "
        "has no gradient, or a proxy that does not follow it, or far too small a `unit`"
    )
    yield "infeasible", stalled & (widespread | gross), f"{_GROWS} {causes}"


def _of_no_progress(looks: Look) -> Iterator[Finding]:
    earlier, violation = looks.violation[0], looks.violation[-1]
    stays = (violation > looks.tolerance[-1]) & (earlier > 0) & (violation > KEPT * earlier)
    causes = "impossible to meet, or have no gradient: loosen it, or cap the multiplier"
    yield "infeasible", _is_growing(looks) & stays & ~_is_clamped(looks), f"{_GROWS} {causes}"


def _is_growing(looks: Look) -> Tensor:
    sizes = looks.multiplier.abs()
    return (sizes.diff(dim=0) > 0).all(0) & (sizes[-1] > GROWTH * sizes[0])


def _is_clamped(looks: Look) -> Tensor:
    never_negative = ((looks.last >= 0) & (looks.violation >= 0)).all(0)
    return never_negative & ((looks.last == 0).sum(0) >= CLAMPED_ZEROS)
