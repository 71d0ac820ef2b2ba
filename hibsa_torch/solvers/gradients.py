"""Gradients of a solution in everything that its function depends on.

z = (x, y) solves  z - prox(z - s field(z)) = 0,  and the implicit function theorem differentiates
that. No active set is guessed, so every prox works. The value's gradient is Danskin's.
"""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import leaves_behind, without_autocast
from ..prox import Box, Prox
from .driver import Best
from .problem.derivatives import jacobian
from .problem.functions import Problem
from .problem.honesty import has_hidden_curvature, segment_near
from .rows import choose, dot, joined, norm

# The field's answers to so many moves of z give the sizes of its derivatives.
MOVES = 3
# Where x is near zero, its size is this share of how far the forces on it would move it.
LEAST_REACH = 1e-4
# Rounds of scaling the rows and columns to one size (Ruiz), so that no unit passes for a rank.
SCALINGS = 5
# A scaled system counts as singular below this power of the precision.
SINGULAR_POWER = 2 / 3

_NO_CURVATURE = (
    "the gradient of x or y needs the function's second derivatives, which autograd cannot see: "
    "it brings its own Jacobian, or it or a prox detaches a part. Use `result.value` alone"
)


def check_proxes(problem: Problem) -> None:
    for block in (*problem.x.blocks, *problem.y.blocks):
        for prox in (block.prox, getattr(block.prox, "within", None)):
            for operand in prox._operands() if isinstance(prox, Prox) else ():
                if operand.was_detached:
                    raise ValueError(
                        f"the {operand.name} of {prox!r} requires grad, but a prox's arguments are "
                        "constants. Detach it, or move it into the functions: a set as "
                        "inequalities, and a penalty as a term of the loss"
                    )


@torch.enable_grad()
def with_gradients(problem: Problem, best: Best, converged: Tensor) -> Best:
    """Return the same point and value, as parts of the graph of whatever requires grad."""
    x, y = best.x.clone().requires_grad_(), best.y.clone().requires_grad_()
    f, rows = problem.with_graph(x, y)
    blocks, z, ends = (*problem.x.blocks, *problem.y.blocks), joined([x, y]), f
    is_own = [block.prox is not None and not block.built_in for block in blocks]
    with contextlib.suppress(RuntimeError):  # from a prox in NumPy
        ends = _prox(problem, z, torch.ones_like(z)) if any(is_own) else f
    of_function, of_proxes = (
        any(leaf is not x and leaf is not y for leaf in leaves_behind(end)) for end in (f, ends)
    )
    if not (of_function or of_proxes):
        return best
    solution, equation = torch.cat([best.x, best.y], 1), _Equation(problem, x, y, f, rows)
    z = _Implicit.apply(equation.ends, solution, equation, converged)
    change = f - f.detach()
    # The set of a prox of the user's own may move, and its penalty is not in the value.
    if (of_proxes and ends is not f) or any(block.opaque_penalty for block in blocks):
        marks = [z.new_full((1, b.size), own) for b, own in zip(blocks, is_own, strict=True)]
        change = change + dot(joined(marks) * equation.slopes, z - solution)
    found_x, found_y = problem.split(z)
    return replace(best, x=found_x, y=found_y, value=best.value + _Value.apply(change, converged))


class _Equation:
    """z = prox(z - s field(z)), with the graph that the function had when the solve ended.

    Each s is the inverse of its entry's stiffness. So in any units an active constraint is pressed
    against its bound by far more than rounding, and a slack one stays clear of it.
    """

    def __init__(
        self, problem: Problem, x: Tensor, y: Tensor, f: Tensor, rows: dict[str, Tensor]
    ) -> None:
        self.problem, self.x, self.y, self.rows, self.ends = problem, x, y, rows, f
        self.slopes = torch.zeros_like(z := joined([x, y]))
        try:
            in_x, in_y = torch.autograd.grad(
                f.sum(), (x, y), create_graph=True, materialize_grads=True
            )
            self.in_x, self.in_y, self.slopes = in_x, in_y, joined([in_x, in_y]).detach()
            self.steps, self.hidden = self._steps(), _hides_curvature(problem, z.detach())
            self.aims = z - self.steps * joined([in_x, -in_y])
            self.ends = _prox(problem, self.aims, self.steps)
        except RuntimeError:  # it has no second derivative, which the value does not need
            self.hidden = torch.ones_like(f, dtype=torch.bool)

    def pull_back(self, gradient: Tensor, wanted: Tensor) -> Tensor:
        """Return the gradient in `ends`, given that in z."""
        problem, size = self.problem, self.problem.x.size
        # Most losses and constraints are inactive, and need no row. A prox of the user's own may
        # move an entry that it holds at zero.
        pairs = problem.y.parts(problem.split(self.ends.detach())[1])
        movable = joined([(end != 0) | (not block.built_in) for block, end in pairs])
        of_y = movable.byte().topk(int(movable.sum(1).max()), 1).indices
        kept = joined([torch.arange(size).to(of_y).expand(len(of_y), -1), size + of_y])
        with torch.enable_grad():
            stiffness, follows = self._stiffness(of_y), self._prox_jacobian(kept)
        roots = self.steps.gather(1, kept).sqrt()
        identity = torch.eye(kept.shape[1]).to(roots).expand_as(stiffness)
        excess = roots[..., None] * stiffness * roots[:, None] - identity
        matrix = identity + (follows[..., None] * excess if follows.ndim == 2 else follows @ excess)
        matrix = choose(wanted, matrix.mT, identity)
        found = _least_norm(matrix, roots * gradient.gather(1, kept), problem.eps)
        return torch.zeros_like(gradient).scatter(1, kept, found / roots)

    def _stiffness(self, of_y: Tensor) -> Tensor:
        """Return the field's Jacobian, for all of x and these entries of y."""
        problem, places = self.problem, of_y[..., None]
        if self.rows:
            coupling = problem.coupling(self.rows, self.x).take_along_dim(places, 1)
            in_y = coupling.new_zeros(*of_y.shape, of_y.shape[1])
        else:
            slopes = self.in_y.gather(1, of_y)
            coupling = jacobian(slopes, self.x)
            in_y = jacobian(slopes, self.y).take_along_dim(places.mT, 2)
        top = torch.cat([problem.hessian.of(self.in_x, self.x), coupling.mT], 2)
        return torch.cat([top, -torch.cat([coupling, in_y], 2)], 1)

    def _prox_jacobian(self, kept: Tensor) -> Tensor:
        """Return its diagonal alone if there is no more to it."""
        blocks = (*self.problem.x.blocks, *self.problem.y.blocks)
        if all(isinstance(block.prox, Box | None) or block.size == 1 for block in blocks):
            (slopes,) = torch.autograd.grad(self.ends.sum(), self.aims, retain_graph=True)
            return slopes.gather(1, kept)
        return jacobian(self.ends.gather(1, kept), self.aims).take_along_dim(kept[:, None], 2)

    def _steps(self) -> Tensor:
        problem, x, y = self.problem, self.x.detach(), self.y.detach()
        bend, coupling = _sizes_of_answers(self.in_x, (self.x, self.y))
        (concavity,) = _sizes_of_answers(self.in_y, (self.y,))
        bend, reach = bend.amax(1, True), x.abs().amax(1, True)
        pressure = self.in_x.detach().abs().amax(1, True)
        pressure = pressure + dot(coupling, y.abs())[:, None] / problem.x.size**0.5
        reach = reach.maximum(LEAST_REACH * (pressure / bend).nan_to_num(0, 0))
        in_x = bend + (pressure / reach).nan_to_num(0, 0)
        in_x = torch.where(in_x > 0, in_x, 1)
        parts, in_y = [], coupling.square() / in_x + concavity
        for block, stiffness, point, slope in problem.y.parts(in_y, y, self.in_y.detach()):
            if not isinstance(block.prox, Box | None):  # which needs one step for all entries
                least = (slope.abs().amax(1, True) / point.abs().amax(1, True)).nan_to_num(0, 0)
                stiffness = stiffness.mean(1, True).maximum(problem.eps**0.5 * least)
            parts.append(torch.where(stiffness > 0, stiffness, 1).expand_as(point))
        return 1 / joined([in_x.expand_as(x), *parts])


def _sizes_of_answers(slopes: Tensor, leaves: tuple[Tensor, ...]) -> list[Tensor]:
    """Return for each entry of the leaves about the length of the slopes' derivative in it."""
    sizes = [torch.zeros_like(leaf) for leaf in leaves]
    places = torch.arange(1, slopes.shape[1] + 1).to(slopes)
    for number in range(1, MOVES + 1) if slopes.requires_grad else ():
        move = (number * places.square()).sin().expand_as(slopes)
        answers = torch.autograd.grad(slopes, leaves, move, True, materialize_grads=True)
        sizes = [size.maximum(answer.abs()) for size, answer in zip(sizes, answers, strict=True)]
    return sizes


def _prox(problem: Problem, aims: Tensor, steps: Tensor) -> Tensor:
    sides = zip((problem.x, problem.y), problem.split(aims), problem.split(steps), strict=True)
    parts = (part for side, *own in sides for part in side.parts(*own))
    return joined([b.apply_prox(aim, step[:, 0], problem.x.instances) for b, aim, step in parts])


class _Value(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, change: Tensor, converged: Tensor) -> Tensor:
        ctx.change, ctx.converged = change, converged
        return torch.zeros_like(change)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _FirstOrder.apply(_without_unconverged(gradient, ctx.converged), ctx.change), None


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, _: Tensor, z: Tensor, equation: _Equation, converged: Tensor) -> Tensor:
        ctx.equation, ctx.converged = equation, converged
        return z.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, None, None, None]:
        equation, gradient = ctx.equation, _without_unconverged(gradient, ctx.converged)
        wanted = gradient.any(1)
        if (equation.hidden & wanted).any():
            raise RuntimeError(_NO_CURVATURE)
        found = torch.zeros_like(equation.ends)
        if wanted.any():
            with torch.no_grad(), without_autocast():
                found = equation.pull_back(gradient, wanted)
        return _FirstOrder.apply(found, equation.ends, gradient), None, None, None


class _FirstOrder(torch.autograd.Function):
    """A gradient that depends on the other arguments in a way that its graph does not show."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *_: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise RuntimeError("a solver's result has first derivatives only")


def _without_unconverged(gradient: Tensor, converged: Tensor) -> Tensor:
    lost = (gradient.reshape(len(gradient), -1).any(1) & ~converged).nonzero()[:, 0].tolist()
    if lost:
        warnings.warn(
            f"{len(lost)} instance(s), the first being {lost[0]}, have not converged and get a "
            "gradient of zero. Mask them with `result.converged`, or see `result.reason`",
            stacklevel=2,
        )
    return choose(converged, gradient, torch.zeros_like(gradient))


def _hides_curvature(problem: Problem, z: Tensor) -> Tensor:
    parts = zip((problem.x, problem.y), problem.split(z), strict=True)
    centres, halves = zip(*(segment_near(*part, problem.eps) for part in parts), strict=True)
    signs = joined([torch.ones_like(halves[0]), -torch.ones_like(halves[1])])
    return has_hidden_curvature(
        lambda at: signs * problem.field(at)[1], joined([*centres]), joined([*halves]), problem.eps
    )


def _least_norm(matrix: Tensor, wanted: Tensor, eps: float) -> Tensor:
    """Solve each system, which is singular where constraints repeat or solutions are not unique."""
    rows, columns, singular = torch.ones_like(wanted), torch.ones_like(wanted), eps**SINGULAR_POWER
    for _ in range(SCALINGS):
        sizes = matrix.abs()
        # A row that is all rounding must stay small.
        least = eps * sizes.amax((1, 2))[:, None]
        down, across = (sizes.amax(dim) for dim in (2, 1))
        down, across = (torch.where(s > 100 * least, s, 1).rsqrt() for s in (down, across))
        matrix = matrix * down[..., None] * across[:, None]
        rows = rows * down
        columns = columns * across
    wanted = (rows * wanted)[..., None]
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    found = torch.linalg.lu_solve(factors, pivots, wanted)
    doubtful = ~(factors.diagonal(0, 1, 2).abs().amin(1) > singular**0.5)
    if doubtful.any():
        matrix, wanted = matrix[doubtful], wanted[doubtful]
        found[doubtful] = torch.linalg.pinv(matrix.nan_to_num(), rtol=singular) @ wanted
        missed = norm((matrix @ found[doubtful] - wanted)[..., 0]) > 1e-3 * norm(wanted[..., 0])
        if missed.any():
            warnings.warn(
                f"the solution of instance {int(doubtful.nonzero()[missed][0])} is not unique in "
                "what is being differentiated, so its gradient leaves that part out. A small "
                "strictly convex term in the function makes it unique",
                stacklevel=2,
            )
    return columns * found[..., 0]
