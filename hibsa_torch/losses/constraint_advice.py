"""Warnings about a `ConstrainedLoss`'s run, from values that the host never waits for."""

import warnings
from collections.abc import Callable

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


class ConstraintAdvice:
    def __init__(self) -> None:
        self._steps = 0
        self._readout = Readout()
        self._looks: list[Tensor] = []
        self._said: set[str] = set()

    def check(
        self,
        rho: float | None,
        table: Callable[[], Tensor],
        label: Callable[[int], str],
        lag: float,
    ) -> None:
        """Count a step, in which a constraint is evaluated once in `lag`.

        `table` gives the rows multiplier, violation, tolerance, visits, noise, peak and loss.
        """
        self._steps += 1
        if self._steps % (LOOK_EVERY * round(lag)) == 0:
            self._readout.send(None, table())
        for _, look in self._readout.take():
            self._looks = [*self._looks[1 - LOOKS :], look]
            for kind, (wrong, text) in self._findings(rho).items():
                if kind not in self._said and any(wrong.tolist()):
                    self._said.add(kind)
                    name = label(wrong.tolist().index(True))
                    warnings.warn(f"the constraint {name} {text}", stacklevel=2)

    def _findings(self, rho: float | None) -> dict[str, tuple[Tensor, str]]:
        _, violation, tolerance, visits, noise, peak, loss = self._looks[-1]
        violated, found = violation > tolerance, {}
        if rho:
            faint = violated & (violation > peak / 10) & (rho * peak.square() < FAINT * loss)
            found["rho"] = (
                faint | (rho * noise > LOUD * loss) & (loss > 0),
                f"is too small, or too noisy, for rho={rho:g} beside this loss. Pass rho='auto' "
                "to HiBSA",
            )
        if len(self._looks) == LOOKS:
            sizes = torch.stack([look[0].abs() for look in self._looks])
            growing = (sizes.diff(dim=0) > 0).all(0) & (sizes[-1] > GROWTH * sizes[0])
            earlier = self._looks[0][1]
            found["infeasible"] = (
                growing & violated & (earlier > 0) & (violation > KEPT * earlier),
                "has a multiplier that keeps growing, while its violation does not fall. It may "
                "be impossible to meet, or have no gradient: loosen it, or cap the multiplier",
            )
            found["unevaluated"] = (
                visits == 0,
                "has not had a finite value in any batch so far, so it is not being enforced",
            )
        return found
