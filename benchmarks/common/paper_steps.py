"""Choosing the step sizes that the paper leaves open."""

from collections.abc import Callable, Iterable

from hibsa_torch import FixedSteps, Result


def best_steps(
    candidates: Iterable[FixedSteps],
    run: Callable[..., Result],
    score: Callable[[Result], float],
    iterations: int,
) -> FixedSteps:
    """Return the candidate with the highest score. `run` should solve draws kept for tuning."""
    return max(candidates, key=lambda steps: score(run(steps=steps, max_iter=iterations)))


def describe(steps: FixedSteps) -> str:
    return f"lr {steps.lr:g}, rho {steps.rho:g}"
