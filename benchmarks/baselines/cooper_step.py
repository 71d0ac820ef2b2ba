"""A training step with Cooper (Gallego-Posada and others), for a loss with inequalities."""

from collections.abc import Callable
from typing import Any

import cooper
import torch
from torch import Tensor


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.bounds = cooper.Constraint(
            constraint_type=cooper.ConstraintType.INEQUALITY,
            formulation_type=cooper.formulations.Lagrangian,
            multiplier=cooper.multipliers.DenseMultiplier(num_constraints=size),
        )

    def compute_cmp_state(self, evaluate: Callable[[], tuple[Tensor, Tensor]]) -> Any:
        loss, violation = evaluate()
        observed = {self.bounds: cooper.ConstraintState(violation=violation)}
        return cooper.CMPState(loss=loss, observed_constraints=observed)


def cooper_step(
    primal: torch.optim.Optimizer, size: int, dual_lr: float
) -> Callable[[Callable[[], tuple[Tensor, Tensor]]], Any]:
    """Return a function that takes one step, given a function for the loss and the violations.

    The dual-then-primal order is Cooper's alternating scheme with one forward pass.
    """
    problem = _Problem(size)
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
        cmp=problem, primal_optimizers=primal, dual_optimizers=dual
    )
    return lambda evaluate: optimizer.roll(compute_cmp_state_kwargs={"evaluate": evaluate})
