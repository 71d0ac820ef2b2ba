"""Other rules for multipliers: Cooper's two, and those that single fields use."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cooper
import torch
from tasks.constraints.task import Step
from torch import Tensor

# nuPI's proportional gain over its integral gain.
NUPI_RATIO = 100.0

# Takes the values, their measurements and their places, and returns what to add to the loss.
Term = Callable[[Tensor, Tensor, Any], Tensor]


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, size: int, equal: bool, indexed: bool) -> None:
        super().__init__()
        kinds, holders = cooper.ConstraintType, cooper.multipliers
        self.bounds = cooper.Constraint(
            constraint_type=kinds.EQUALITY if equal else kinds.INEQUALITY,
            formulation_type=cooper.formulations.Lagrangian,
            multiplier=(holders.IndexedMultiplier if indexed else holders.DenseMultiplier)(size),
        )

    def compute_cmp_state(self, loss: Tensor, state: Any) -> Any:
        return cooper.CMPState(loss=loss, observed_constraints={self.bounds: state})


def with_cooper(
    dual: Callable[..., torch.optim.Optimizer],
    rate: float,
    primal: torch.optim.Optimizer,
    size: int,
    equal: bool = False,
    indexed: bool = False,
) -> Step:
    """The dual-then-primal order is Cooper's alternating scheme with one forward pass."""
    problem = _Problem(size, equal, indexed)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(
        cmp=problem,
        primal_optimizers=primal,
        dual_optimizers=dual(problem.dual_parameters(), lr=rate, maximize=True),
    )

    def step(loss: Tensor, values: Tensor, measured: Any = None, index: Any = None) -> None:
        strict = None if measured is None else measured.reshape(-1)
        state = cooper.ConstraintState(values.reshape(-1), index, strict)
        optimizer.roll(compute_cmp_state_kwargs={"loss": loss, "state": state})

    return step


def with_term(
    make: Callable[[float, int, bool], Term],
    rate: float,
    primal: torch.optim.Optimizer,
    size: int,
    equal: bool = False,
    indexed: bool = False,
) -> Step:
    term = make(rate, size, equal)

    def step(loss: Tensor, values: Tensor, measured: Any = None, index: Any = None) -> None:
        seen = (values if measured is None else measured).detach().reshape(-1)
        primal.zero_grad()
        (loss + term(values.reshape(-1), seen, index)).backward()
        primal.step()

    return step


def penalty(weight: float, size: int, equal: bool) -> Term:
    return lambda values, seen, _: weight * (seen if equal else seen.relu()).dot(values)


def augmented(weight: float, size: int, equal: bool) -> Term:
    """For equalities by index. A visit adds a tenth of the penalty's pull to the multiplier."""
    multipliers = torch.zeros(size)

    def term(values: Tensor, seen: Tensor, index: Tensor) -> Tensor:
        multipliers[index] += weight / 10 * seen
        return (multipliers[index] + weight * seen).dot(values)

    return term


def restarts(rate: float, size: int, equal: bool) -> Term:
    """Ascent that drops a multiplier to zero whenever its constraint holds."""
    multipliers = torch.zeros(size)
    return lambda values, seen, _: multipliers.add_(rate * seen).mul_(seen > 0).dot(values)


def self_adaptive(rate: float, size: int, equal: bool) -> Term:
    """Each squared residual has a weight, which Adam raises."""
    weights = torch.full((size,), 1 / size)
    ascent = torch.optim.Adam([weights], rate, maximize=True, fused=True)

    def term(values: Tensor, seen: Tensor, _: Any) -> Tensor:
        weights.grad = seen.square()
        ascent.step()
        return weights.dot(values.square())

    return term


def geco(rate: float, size: int, equal: bool) -> Term:
    """The multiplier grows by a factor, with a moving average of the value."""
    logarithms, average = torch.zeros(size), torch.zeros(size)

    def term(values: Tensor, seen: Tensor, _: Any) -> Tensor:
        return logarithms.add_(rate * average.lerp_(seen, 0.1)).clamp_(-12, 12).exp().dot(values)

    return term


def kl_controller(rate: float, size: int, equal: bool) -> Term:
    """The coefficient changes by a share, in proportion to the clipped error."""
    weights = torch.full((size,), 0.1)
    return lambda values, seen, _: weights.mul_(1 + rate * seen.clamp(-0.2, 0.2)).dot(values)


def adam_on_logarithm(rate: float, size: int, equal: bool) -> Term:
    logarithms = torch.zeros(size)
    ascent = torch.optim.Adam([logarithms], rate, maximize=True, fused=True)

    def term(values: Tensor, seen: Tensor, _: Any) -> Tensor:
        logarithms.grad = seen
        ascent.step()
        return logarithms.exp().dot(values)

    return term


COOPER = {
    "ascent": partial(with_cooper, torch.optim.SGD),
    "nuPI": partial(with_cooper, partial(cooper.optim.nuPI, Kp=NUPI_RATIO)),
}
USUAL = {
    "penalty": partial(with_term, penalty),
    "augmented Lagrangian": partial(with_term, augmented),
    "restarts": partial(with_term, restarts),
    "self-adaptive weights": partial(with_term, self_adaptive),
    "GECO": partial(with_term, geco),
    "KL controller": partial(with_term, kl_controller),
    "Adam on the logarithm": partial(with_term, adam_on_logarithm),
}
