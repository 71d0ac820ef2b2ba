"""Warnings for loops that run but do not train what they seem to."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .groups import Group
from .sides.base import Sides


class InnerStepHook:
    """Runs before each step of a wrapped optimizer."""

    def __init__(self, problem: Sides) -> None:
        self.problem, self.warned = problem, False

    def __call__(self, optimizer: Optimizer, *_: Any) -> None:
        if torch.compiler.is_compiling() or self.warned or self.problem.x.stepping:
            return
        for y in self.problem.ys:
            if y.gradients(y.groups):
                self.warned = True
                y.warn_of_standstill(
                    f"the inner {type(optimizer).__name__} is being stepped. Write "
                    "`opt = HiBSA(opt, ...)`, so that `opt.step()` is HiBSA's"
                )


class RateWatch:
    """Notices a scheduler or a loop that gives y the model's learning rate."""

    def __init__(self) -> None:
        self._chosen: dict[Group, Any] = {}
        self._warned = False

    def note(self, groups: list[Group]) -> None:
        """Take the present rates as the user's choice."""
        self._chosen |= {group: _number(_base_rate(group)) for group in groups}

    def check(self, mins: list[Group], group: Group) -> None:
        """Look at a max group that has been written to."""
        rho, chosen = _number(_base_rate(group)), self._chosen[group]
        if self._warned or not rho or rho == chosen:
            return
        # By hand, rates that began equal also stay equal under a common factor.
        by_scheduler = "initial_lr" in group.options
        for other in mins:
            if rho == _number(_base_rate(other)) and (
                by_scheduler or self._chosen[other] != chosen
            ):
                self._warned = True
                warnings.warn(
                    f"rho was {chosen}, and a scheduler or loop has replaced it with the model's "
                    f"learning rate ({rho:g}): a max group keeps rho under 'lr'. Give the "
                    "scheduler one value for each of `opt.param_groups`, as in "
                    "`max_lr=[lr, rho]`, or build it on the wrapped optimizer, and in a loop "
                    "pass over groups with `group['maximize']`",
                    stacklevel=2,
                )
                return


def _base_rate(group: Group) -> Any:
    """Return the rate that a scheduler works from or towards, or else the rate itself."""
    options = group.options
    return options.get("swa_lr", options.get("initial_lr", options.get("lr")))


def _number(rate: Any) -> Any:
    if isinstance(rate, Tensor):
        return float(rate) if rate.is_cpu else None  # reading it would wait for the device
    return rate
