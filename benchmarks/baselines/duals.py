"""Other libraries' steps for a loss with inequalities, behind one signature."""

from collections.abc import Callable
from typing import Any

import torch
from humancompatible.train.dual_optim import ALM
from torch import Tensor

from .cooper_step import cooper_step

Evaluate = Callable[[], tuple[Tensor, Tensor]]
Step = Callable[[Evaluate], Any]


def alm_step(primal: torch.optim.Optimizer, size: int, dual_lr: float) -> Step:
    """humancompatible-train's ALM, with its default of no penalty."""
    dual = ALM(m=size, lr=dual_lr, is_ineq=True)

    def step(evaluate: Evaluate) -> None:
        primal.zero_grad()
        dual.forward_update(*evaluate()).backward()
        primal.step()

    return step


LIBRARIES = {"Cooper": cooper_step, "humancompatible-train": alm_step}
