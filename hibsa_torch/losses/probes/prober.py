"""When to probe."""

import warnings

import torch
from torch import Tensor

from ..._clock import is_capturing
from ..ledger import Ledger
from .measures import passes, probe
from .meeting import CannotProbe

# The first steps are all probed. Then there is one backward pass in 5 steps, and later in 50.
FIRST_STEPS, EARLY_STEPS = 16, 500
EARLY_STEPS_PER_PASS, LATE_STEPS_PER_PASS = 5, 50

ROWS = 3


class Prober:
    """Decides which steps are probed, and says once if none can be.

    Attributes:
        obstacle: why a probe could not be taken.
    """

    def __init__(self, steps: int = 0) -> None:
        # A compiled step could not count without compiling again, so it only raises a flag.
        self._steps, self._stepped = steps, False
        self.obstacle: str | None = None
        self._warned = False

    def note_step(self) -> None:
        self._stepped = True

    def steps(self) -> int:
        return self._steps + self._stepped

    def rows(
        self, loss: Tensor, values: Tensor, signs: Tensor, indexed: bool, ledger: Ledger, ranks: int
    ) -> tuple[Tensor, ...]:
        """Return this rank's share of a probe's rows, or no rows."""
        rows = self._take(loss, values, signs, indexed, ledger)
        if rows is None:  # the ranks' collective must not depend on what each could probe
            return (torch.zeros_like(signs),) * ROWS if ranks > 1 else ()
        if not indexed:
            return (rows / ranks**2).unbind()
        # The loss is a mean over the ranks, while instances add up. Each carries its share.
        force, slope, price = rows / signs.abs().sum().clamp(min=1)
        return force / ranks**2, slope, price / ranks

    def _take(
        self, loss: Tensor, values: Tensor, signs: Tensor, indexed: bool, ledger: Ledger
    ) -> Tensor | None:
        """Return what `probe` does, in the first pass of a step that is due."""
        if torch.compiler.is_compiling():
            self.obstacle = "the loss module is called inside torch.compile"
            return None
        self._steps, self._stepped = self.steps(), False
        if values.is_cuda and is_capturing():
            self.obstacle = "the step is captured in a CUDA graph"
            self.warn()  # a replay runs none of our code
            return None
        spacing = EARLY_STEPS_PER_PASS if self._steps < EARLY_STEPS else LATE_STEPS_PER_PASS
        # The extra step keeps it from falling in with a constraint that comes at every tenth.
        due = (
            self._steps < FIRST_STEPS
            or self._steps % (spacing * passes(len(values), indexed) + 1) == 0
        )
        if not (due and values.requires_grad and ledger.is_empty()):
            return None
        try:
            return probe(loss, values, signs, indexed, ledger.trained(), self._steps)
        except CannotProbe as error:
            self.obstacle = str(error)
            return None

    def warn(self) -> None:
        if self.obstacle is not None and not self._warned:
            self._warned = True
            warnings.warn(
                f"rho='auto' cannot probe the gradients, because {self.obstacle}. It guesses the "
                "multipliers' unit from the values, which can be far off. Pass their rough size "
                "as ConstrainedLoss(unit=...)",
                stacklevel=2,
            )
