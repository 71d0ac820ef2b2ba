"""The paper's iteration with the user's step sizes, on the optimizer's update code."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import fraction, non_negative
from ..schedules import DEFAULT_GAMMA, Schedule, value_at
from ..updates import (
    InnerAscent,
    Subproblem,
    Surrogate,
    ascend,
    blend,
    checked_inner_steps,
    damped,
    descend,
    solve_surrogate,
)
from .driver import Method, Status
from .problem.functions import Point, Problem
from .problem.side import Side


@dataclass(frozen=True)
class FixedSteps:
    """Pass this as `steps=` to run the paper's exact iteration. The options are those of `HiBSA`.

    `lr`, `beta` and `min_surrogate` may be lists with one entry for each block of x.
    """

    lr: float | Sequence[float] = 0.01
    rho: float = 0.01
    _: KW_ONLY
    beta: Schedule | Sequence[Schedule] = 0.0
    gamma: Schedule = DEFAULT_GAMMA
    recenter: float = 0.0
    inner_steps: int = 1
    min_surrogate: Surrogate | Sequence[Surrogate | None] | None = None
    max_surrogate: Surrogate | None = None

    def __post_init__(self) -> None:
        for lr in self.lr if isinstance(self.lr, Sequence) else [self.lr]:
            non_negative("lr", lr)
        for beta in self.beta if isinstance(self.beta, Sequence) else [self.beta]:
            value_at("beta", beta, 1)
        non_negative("rho", self.rho)
        value_at("gamma", self.gamma, 1)
        fraction("recenter", self.recenter)
        checked_inner_steps(self.inner_steps, self.max_surrogate)


class FixedIteration(Method):
    def __init__(self, problem: Problem, steps: FixedSteps, tol: float) -> None:
        self.problem, self.steps, self.tol, self.r = problem, steps, tol, 0
        names = ("lr", "beta", "min_surrogate")
        blocks = len(problem.x.blocks)
        options = (_for_each(name, getattr(steps, name), blocks) for name in names)
        self.blocks = list(zip(*options, strict=True))
        # As in the optimizer, the iteration starts from the given point, feasible or not.
        starts = (side.flatten([b.start for b in side.blocks]) for side in (problem.x, problem.y))
        self.point = problem.evaluate(*starts)
        self.center = torch.zeros_like(self.point.y)

    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        gap = torch.hypot(*self.problem.residuals(self.point))
        return self.point, gap, (gap <= self.tol) * Status.CONVERGED.value

    def advance(self) -> None:
        self.r += 1
        for index, (lr, beta, surrogate) in enumerate(self.blocks):
            x = self._next_x(index, lr, value_at("beta", beta, self.r), surrogate)
            self.point = self.problem.evaluate(self.problem.x.rounded(x), self.point.y)
        self._ascend(value_at("gamma", self.steps.gamma, self.r))
        (self.center,) = blend([self.center], [self.point.y], self.steps.recenter)

    def _next_x(self, index: int, lr: float, beta: float, surrogate: Surrogate | None) -> Tensor:
        side, point = self.problem.x, self.point
        sizes = [block.size for block in side.blocks]
        parts = list(point.x.split(sizes, -1))
        if surrogate is not None:
            solved = self._solve(surrogate, side, index, point.x, point.x_gradient, beta, point.x)
            parts[index] = side.flatten([solved])
        else:

            def prox(flat: Tensor, step: float) -> Tensor:
                steps = torch.full_like(point.f, step)
                return side.blocks[index].apply_prox(flat, steps, side.instances)

            gradient = point.x_gradient.split(sizes, -1)[index]
            (parts[index],) = descend([parts[index]], [gradient], damped(lr, beta), prox)
        return torch.cat(parts, -1)

    def _ascend(self, gamma: float) -> None:
        side, point, surrogate = self.problem.y, self.point, self.steps.max_surrogate
        if surrogate is not None:
            blocks = [
                self._solve(surrogate, side, index, point.y, point.y_gradient, gamma, self.center)
                for index in range(len(side.blocks))
            ]
            self.point = self.problem.evaluate(point.x, side.flatten(blocks))
            return

        def prox(flat: Tensor, step: Any) -> Tensor:
            steps = step.flatten() if isinstance(step, Tensor) else torch.full_like(point.f, step)
            return side.prox(flat, steps)

        step = damped(self.steps.rho, gamma)
        inner, anchor = InnerAscent(batch_dims=1), blend([point.y], [self.center], step * gamma)
        for _ in range(self.steps.inner_steps):
            y, gradient = [self.point.y], [self.point.y_gradient]
            if self.steps.inner_steps > 1:
                inner.observe(y, gradient)
            (moved,) = ascend(y, gradient, anchor, *inner.coefficients(step), prox)
            self.point = self.problem.evaluate(point.x, side.rounded(moved))

    def _solve(
        self,
        surrogate: Surrogate,
        side: Side,
        index: int,
        point: Tensor,
        gradient: Tensor,
        weight: float,
        anchor: Tensor,
    ) -> Tensor:
        """A surrogate has no `data`, so it always sees the whole batch."""

        def shown(owner: Side, flat: Tensor) -> list[Tensor]:
            pairs = zip(owner.blocks, owner.unflatten(flat), strict=True)
            whole = [block.among_all(part, owner.instances) for block, part in pairs]
            return whole if owner.batched else [part[0] for part in whole]

        own = [shown(side, flat)[index] for flat in (point, gradient, anchor)]
        x, y = shown(self.problem.x, self.point.x), shown(self.problem.y, self.point.y)
        solved = solve_surrogate(surrogate, Subproblem(own[0], own[1], weight, own[2], x, y))
        return solved[side.instances] if side.batched else solved[None]


def _for_each(name: str, option: Any, blocks: int) -> list[Any]:
    if not isinstance(option, Sequence):
        return [option] * blocks
    if len(option) != blocks:
        raise ValueError(f"{name} has {len(option)} entries for {blocks} block(s)")
    return list(option)
