"""Minimising a dense surrogate plus the side's penalty, by semismooth Newton steps.

One step is exact if no constraint or loss enters or leaves on the way. Otherwise the step is
repeated with the active set that it ran into, which costs no evaluation of f.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem.side import Side
from ..rows import Rows, choose, dot, norm, times
from .search import Direction, reduce

CAUTION = 1e-4
CLOSE = 1e-6
MOST_ROUNDS = 10


@dataclass
class Quadratic(Rows):
    """The surrogate gradient . move + move' matrix move / 2."""

    gradient: Tensor
    matrix: Tensor

    def value(self, move: Tensor) -> Tensor:
        return dot(self.gradient + times(self.matrix, move) / 2, move)

    def expand(self, move: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the gradient and the Hessian of the piece to try next, at `move` or at zero."""
        bend = 0 if move is None else times(self.matrix, move)
        return self.gradient + bend, self.matrix

    def is_exact(self, move: Tensor) -> Tensor | bool:
        """Whether the piece last expanded holds at `move`."""
        return True


@dataclass
class QuadraticPlusMax(Quadratic):
    """Adds the exact regularised maximum over y of f linearised in x.

    At move = 0 that maximum is reached at y = prox(aim, step).
    """

    side: Side
    coupling: Tensor
    y: Tensor
    aim: Tensor
    step: Tensor

    def response(self, move: Tensor) -> Tensor:
        return self.side.prox(self._aim(move), self.step)

    def value(self, move: Tensor) -> Tensor:
        aim, step = self._aim(move), self.step[:, None]
        y = self.side.prox(aim, self.step)
        shift = y - self.y
        gain = dot(shift, (aim - self.y - shift / 2) / step)
        penalty = self.side.penalty_change(self.y, y, (self.aim - self.y) / step)
        return super().value(move) + gain - penalty

    def expand(self, move: Tensor | None) -> tuple[Tensor, Tensor]:
        gradient, _ = super().expand(move)
        if move is None:
            self.face_aim, self.face_y = self.aim, self.y
            self.free = self.side.prox_jacobian(self.aim, self.step)
        else:
            # The true y at an overshoot is a vertex, which would forget every other active loss.
            # So stay near the predicted y: drop what left the set, and add what is violated.
            aim = self._aim(move)
            nearby = torch.lerp(self._predicted(aim), aim, CAUTION)
            self.face_y = self.side.prox(nearby, CAUTION * self.step)
            self.face_aim = torch.lerp(self.face_y, nearby, 1 / CAUTION)
            self.free = self.side.prox_jacobian(self.face_aim, self.step)
            gradient = gradient + times(self.coupling.mT, self._predicted(aim) - self.y)
        steep = self.free @ self.coupling * self.step[:, None, None]
        return gradient, torch.baddbmm(self.matrix, self.coupling.mT, steep)

    def is_exact(self, move: Tensor) -> Tensor:
        aim = self._aim(move)
        predicted = self._predicted(aim)
        miss = norm(self.side.prox(aim, self.step) - predicted)
        return miss <= CLOSE * norm(predicted - self.y) + 1e-14 * norm(aim)

    def _predicted(self, aim: Tensor) -> Tensor:
        return self.face_y + times(self.free, aim - self.face_aim)

    def _aim(self, move: Tensor) -> Tensor:
        return torch.addcmul(self.aim, times(self.coupling, move), self.step[:, None])


@dataclass
class _Newton(Rows):
    """The iterate x + move, and the point `aim` at which the prox is linearised."""

    side: Side
    model: Quadratic
    x: Tensor
    length: Tensor
    move: Tensor
    aim: Tensor
    end: Tensor
    rows: Tensor

    def step(self, gradient: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor]:
        """Return the surrogate's value at the new `end`, and whether that is its minimiser."""
        side, length = self.side, self.length[:, None]
        system, wanted = hessian, -gradient
        if not side.unconstrained:
            free = side.prox_jacobian(self.aim, self.length)
            system = torch.baddbmm(free / -length[..., None], free, hessian)
            system.diagonal(0, 1, 2).add_(1 / length)
            landing = (self.end - self.x - self.move) / length
            pushed = (self.end - self.aim) / length - gradient
            wanted = landing - times(free, landing) + times(free, pushed)
        change = torch.linalg.solve_ex(system, wanted).result
        predicted = gradient + times(hessian, change)
        self.move = self.move + change
        reach = self.x + self.move
        self.aim = reach if side.unconstrained else reach - length * predicted
        self.end = side.prox(self.aim, self.length)
        exact = norm(self.end - reach) <= CLOSE * norm(self.move) + 1e-14 * norm(self.x)
        exact = exact & self.model.is_exact(self.move)
        if exact.all():
            return torch.zeros_like(self.length), exact
        penalty = side.penalty_change(self.x, self.end, (self.aim - self.end) / length)
        return self.model.value(self.end - self.x) + penalty, exact


def newton_direction(side: Side, x: Tensor, model: Quadratic) -> Direction:
    gradient, hessian = model.expand(None)
    length = 1 / hessian.diagonal(0, 1, 2).abs().mean(-1)
    aim, end, reduced = reduce(side, x, gradient, length)
    rows = torch.arange(len(x), device=x.device)
    newton = _Newton(side, model, x, length, torch.zeros_like(x), aim, end, rows)
    best, exact = newton.step(gradient, hessian)
    usable = (exact | (dot(newton.move, reduced) < 0)) & newton.move.sum(-1).isfinite()
    move = choose(usable, newton.move, -length[:, None] * reduced)
    aim, straight = choose(usable, newton.aim, aim), usable & (exact | (best < 0))
    best = best.nan_to_num(0).clamp(max=0)
    for _ in range(MOST_ROUNDS - 1):
        unsettled = (~exact & newton.move.sum(-1).isfinite()).nonzero()[:, 0]
        if len(unsettled) == 0:
            break
        newton = newton.keep(unsettled)
        value, exact = newton.step(*newton.model.expand(newton.move))
        better = (exact | (value < best[newton.rows])) & newton.end.sum(-1).isfinite()
        rows = newton.rows[better]
        best[rows], straight[rows] = value[better], True
        aim[rows], move[rows] = newton.aim[better], (newton.end - newton.x)[better]
    return Direction(aim, length, move, reduced, straight)
