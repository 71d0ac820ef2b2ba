"""The model of one step, and Mehrotra's predictor-corrector method for it.

    min over d, max over y:   gradient . d + d' (B + diag(extra)) d / 2 + y . (values + jacobian d)
                              - y' diag(pull) y / 2

d and y lie in boxes. This is the y-update (13) with a log barrier as y's regulariser, solved
together with x's. A point is the vector (d, y).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import Rows, choose, dot
from .curvature import Curvature, Solve

# 15 to 30 suffice at any size. More mean that rounding has taken over.
MOST_ITERATIONS = 60
# A step stops short of the boundary by this share, or by less as the centring falls.
MOST_SHORTFALL, LEAST_SHORTFALL = 0.01, 1e-5
# Stands in for a bound that only some instances have.
FAR = 1e100


@dataclass
class Model(Rows):
    """`ridge` is added to the diagonal of the Newton systems alone, to keep them solvable."""

    gradient: Tensor
    curvature: Curvature
    extra: Tensor
    pull: Tensor
    values: Tensor
    jacobian: Tensor
    low: Tensor
    high: Tensor
    ridge: Tensor

    def split(self, point: Tensor) -> tuple[Tensor, ...]:
        return point.tensor_split((self.gradient.shape[1],), 1)

    def descent_and_ascent(self, point: Tensor) -> Tensor:
        """Return the gradient in d, and minus that in y."""
        move, y = self.split(point)
        own = torch.addcmul(self.gradient + self.curvature.times(move), self.extra, move)
        in_move = torch.baddbmm(own.unsqueeze(1), y.unsqueeze(1), self.jacobian)
        values = torch.addcmul(self.values, self.pull, y, value=-1).unsqueeze(1)
        in_y = torch.baddbmm(values, move.unsqueeze(1), self.jacobian.mT, beta=-1, alpha=-1)
        return torch.cat([in_move, in_y], 2).squeeze(1)

    def factor(self, stiffness: Tensor) -> Solve:
        a, b = self.split(stiffness)
        return self.curvature.factor(self.jacobian, a + self.extra, b + self.pull)


@dataclass
class Effort(Rows):
    """Where to start, and when to stop.

    Attributes:
        guess: a point, which may lie on its bounds.
        product: the first product of each slack and its multiplier.
        force: for each entry, a gradient small enough that it tells nothing of a bound.
        share: stop once the duality gap is this share of the step's worth,
        floor: plus this.
    """

    guess: Tensor
    product: Tensor
    force: Tensor
    share: Tensor
    floor: Tensor


class Solution(NamedTuple):
    """With `stiffness`, `Model.factor` tells how the solution answers a change in the model."""

    point: Tensor
    stiffness: Tensor


class _Bounds:
    """The finite bounds, as one list for all instances."""

    def __init__(self, model: Model) -> None:
        lower, upper = (b.isfinite().any(0).nonzero()[:, 0] for b in (model.low, model.high))
        self.places = torch.cat([lower, upper])
        self.signs = torch.ones_like(self.places, dtype=model.low.dtype)
        self.signs[len(lower) :] = -1
        self.at = torch.cat([model.low[:, lower], model.high[:, upper]], 1).clamp(-FAR, FAR)

    def inward(self, vector: Tensor) -> Tensor:
        return vector.gather(1, self.places.expand(vector.shape[0], -1)).mul_(self.signs)

    def added(self, vector: Tensor, terms: Tensor) -> Tensor:
        return vector.scatter_add(1, self.places.expand(vector.shape[0], -1), terms)


@dataclass
class _Path(Rows):
    """`left` is the share of the first residual that the steps have not yet removed."""

    model: Model
    effort: Effort
    point: Tensor
    slacks: Tensor
    pushes: Tensor
    left: Tensor
    running: Tensor
    rows: Tensor

    def stiffness(self, bounds: _Bounds) -> Tensor:
        return bounds.added(self.model.ridge, self.pushes / self.slacks)

    def advance(self, bounds: _Bounds) -> None:
        model, slacks, pushes = self.model, self.slacks, self.pushes
        wanted = model.descent_and_ascent(self.point).neg_()
        one = torch.ones_like(self.left)  # a Python number would be made a tensor in every op
        solve = model.factor(self.stiffness(bounds))
        # Changes of the slacks and of their multipliers are held as shares of their values.
        wider = bounds.inward(torch.cat(solve(*model.split(wanted)), 1)).div_(slacks)
        harder = (one + wider).neg_()
        reach = _reach(wider, harder).clamp_(max=1)
        products, cross = slacks * pushes, wider.mul_(harder)
        total = products.sum(1, keepdim=True)
        foreseen = one - reach + reach.square() * dot(products, cross).unsqueeze(1) / total
        centring = foreseen.clamp_(0, 1).pow_(3)
        # The predictor's second-order term misleads in proportion as its step was short.
        target = torch.addcmul(
            centring * total / slacks.shape[1], products * cross, reach, value=-1
        )
        wanted = bounds.added(wanted, (target / slacks).mul_(bounds.signs))
        change = torch.cat(solve(*model.split(wanted)), 1)
        wider = bounds.inward(change).div_(slacks)
        harder = target.div_(products).sub_(wider).sub_(one)
        shortfall = centring.clamp_(LEAST_SHORTFALL, MOST_SHORTFALL)
        reach = (_reach(wider, harder) * (one - shortfall)).clamp_(max=1)
        self.running = self.running & (reach.squeeze(1) + change.sum(1)).isfinite()
        moved = (
            torch.addcmul(self.point, change, reach),
            torch.addcmul(slacks, slacks, wider.mul_(reach)),
            torch.addcmul(pushes, pushes, harder.mul_(reach)),
        )
        if not self.running.all():
            pairs = zip(moved, (self.point, slacks, pushes), strict=True)
            moved = tuple(choose(self.running, new, old) for new, old in pairs)  # type: ignore[assignment]
        self.point, self.slacks, self.pushes = moved
        self.left = self.left * (one - reach)
        self.running = self.running & ~self._is_solved()

    def _is_solved(self) -> Tensor:
        effort, model = self.effort, self.model
        is_near = self.left.squeeze(1) <= effort.share.sqrt()
        if not is_near.any():
            return is_near
        move, shift = model.split(self.point - effort.guess)
        worth = dot(model.gradient, move).abs() + (shift * model.values).abs().sum(1)
        gap = dot(self.slacks, self.pushes)
        return is_near & (gap <= torch.addcmul(effort.floor, effort.share, worth))


def solve_model(model: Model, effort: Effort) -> Solution:
    bounds = _Bounds(model)
    if len(bounds.places) == 0:
        change = model.factor(model.ridge)(*model.split(-model.descent_and_ascent(effort.guess)))
        return Solution(effort.guess + torch.cat(change, 1), model.ridge)
    path = _start(model, effort, bounds)
    point, stiffness = torch.empty_like(path.point), torch.empty_like(path.point)
    for _ in range(MOST_ITERATIONS):
        path.advance(bounds)
        unfinished = int(path.running.sum())
        if unfinished == 0:
            break
        if 2 * unfinished <= len(path.rows):  # dropping rows copies the model
            point[path.rows], stiffness[path.rows] = path.point, path.stiffness(bounds)
            path = path.keep(path.running.nonzero()[:, 0])
    if len(path.rows) == len(point):
        return Solution(path.point, path.stiffness(bounds))
    point[path.rows], stiffness[path.rows] = path.point, path.stiffness(bounds)
    return Solution(point, stiffness)


def _start(model: Model, effort: Effort, bounds: _Bounds) -> _Path:
    """Step back from each bound, the less the harder the gradient presses against it."""
    product, gradient = effort.product[:, None], model.descent_and_ascent(effort.guess)
    room = (model.high - model.low) / 4
    above, below = (
        torch.minimum(product / (pressure.relu() + effort.force), room)
        for pressure in (gradient, -gradient)
    )
    point = effort.guess.clamp(model.low + above, model.high - below)
    slacks = bounds.inward(point) - bounds.signs * bounds.at
    slacks = torch.maximum(slacks, bounds.inward(torch.minimum(above, below)).abs())
    ones, rows = torch.ones_like(effort.product), torch.arange(len(point), device=point.device)
    return _Path(model, effort, point, slacks, product / slacks, ones[:, None], ones > 0, rows)


def _reach(wider: Tensor, harder: Tensor) -> Tensor:
    """Return the longest step that keeps all slacks and multipliers positive."""
    return torch.minimum(wider, harder).amin(1, keepdim=True).neg_().clamp_(min=1e-3).reciprocal_()
