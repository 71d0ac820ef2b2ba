"""What a constrained task is, and what it asks of a method."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn


class Step(Protocol):
    """Takes one training step, given the loss and the constraints' signed values."""

    def __call__(
        self,
        loss: Tensor,
        values: Tensor,
        measured: Tensor | None = None,
        index: Tensor | None = None,
    ) -> None: ...


class Method(Protocol):
    def __call__(
        self, primal: torch.optim.Optimizer, size: int, equal: bool = False, indexed: bool = False
    ) -> Step: ...


class Setting(NamedTuple):
    """`length` is the share of a task's steps to take."""

    adult: Path
    fashion: Path
    length: float = 1.0

    def steps(self, full: int) -> int:
        return max(round(self.length * full), 2)


class Score(NamedTuple):
    """Both are means over the end of a run. The violation is a share of the bound."""

    objective: float
    violation: float


class Task(NamedTuple):
    """Peers search around `ascent`, or for the field's `usual` rule around `usual_step`."""

    run: Callable[[Method, Setting], Score]
    objective: str
    ascent: float
    usual: str
    usual_step: float
    maximize: bool = False


def network(*widths: int, activation: type[nn.Module] = nn.Tanh) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


def adam(params: Iterable[Tensor], lr: float) -> torch.optim.Optimizer:
    return torch.optim.Adam(params, lr, fused=True)


class Late:
    """Averages an objective and signed violations over 20 looks in the last fifth of a run."""

    def __init__(self, steps: int, equal: bool = False) -> None:
        self._looks = range(steps - 1, steps - 2 - steps // 5, -max(steps // 100, 1))[:20]
        self._equal = equal
        self._rows: list[Tensor] = []

    def look(self, step: int, measure: Callable[[], tuple[Tensor, Tensor]]) -> None:
        if step in self._looks:
            with torch.no_grad():
                self._rows.append(torch.cat([part.reshape(-1) for part in measure()]))

    def score(self) -> Score:
        mean = torch.stack(self._rows).mean(0)
        violations = mean[1:].abs() if self._equal else mean[1:].relu()
        return Score(mean[0].item(), violations.max().item())
