"""Gradients of a solution in everything that its function depends on.

z = (x, y) solves  z - prox(z - s field(z)) = 0,  and the implicit function theorem differentiates
that. No active set is guessed, so every prox works. The value's gradient is Danskin's.
"""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from ..prox import Prox
from .driver import Best
from .problem.derivatives import jacobian
from .problem.functions import Problem
from .problem.honesty import has_hidden_curvature, segment_near
from .rows import choose, norm

# The step s is so short that the field moves a block by at most this share of its size. Rounding in
# a field of large units could otherwise pass for an inactive constraint.
REACH = 0.1
# Rounds of scaling the rows and columns to one size (Ruiz), so that no unit passes for a rank.
SCALINGS = 5


def check_proxes(problem: Problem) -> None:
    for block in (*problem.x.blocks, *problem.y.blocks):
        for prox in (block.prox, getattr(block.prox, "within", None)):
            for operand in prox._operands() if isinstance(prox, Prox) else ():
                if operand.was_detached:
                    raise ValueError(
                        f"the {operand.name} of {prox!r} requires grad, but a prox's arguments are "
                        "constants. Write that limit as an inequality, or detach it"
                    )


@torch.enable_grad()
def with_gradients(problem: Problem, best: Best, converged: Tensor) -> Best:
    """Return the same point and value, as parts of the graph of the problem's data."""
    solution = torch.cat([best.x, best.y], 1)
    z = solution.clone().requires_grad_()
    f = problem.function_at(z.detach())
    if not f.requires_grad:
        return best
    value = best.value + _OnlyConverged.apply(f - f.detach(), converged)
    found = _Implicit.apply(_equation(problem, z)[0], solution, problem, converged)
    x, y = problem.split(found)
    return replace(best, x=x, y=y, value=value)


def _equation(problem: Problem, z: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Return the equation's residual, and where each block's prox ends."""
    residuals, ends = [], []
    pairs = zip(problem.split(z), problem.split(problem.field(z)[1]), strict=True)
    for side, (points, fields) in zip((problem.x, problem.y), pairs, strict=True):
        for (block, point), (_, field) in zip(side.parts(points), side.parts(fields), strict=True):
            step = REACH * point.detach().abs().amax(1) / field.detach().abs().amax(1)
            step = torch.where(step > 0, step, 1).clamp(max=1)
            aim = point - step[:, None] * field
            ends.append(block.apply_prox(aim, step, side.instances))
            residuals.append((aim - ends[-1]) / step[:, None] + field)
    return torch.cat(residuals, 1), ends


def _movable(problem: Problem, ends: list[Tensor]) -> Tensor:
    """A prox of the user's own may move an entry of y that it holds at zero."""
    of_y = zip(problem.y.blocks, ends[len(problem.x.blocks) :], strict=True)
    movable = torch.cat([(end != 0) | (not block.built_in) for block, end in of_y], 1)
    return pad(movable, (problem.x.size, 0), value=True)


class _OnlyConverged(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, converged: Tensor) -> Tensor:
        ctx.converged = converged
        return torch.zeros_like(values)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _without_unconverged(gradient, ctx.converged), None


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, z: Tensor, problem: Problem, converged: Tensor
    ) -> Tensor:
        ctx.z, ctx.problem, ctx.converged = z, problem, converged
        return z.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        problem, gradient = ctx.problem, _without_unconverged(gradient, ctx.converged)
        wanted = gradient.any(1)
        if not wanted.any():
            return gradient, None, None, None
        _check_second_derivatives(problem, ctx.z, wanted)
        with torch.enable_grad():
            z = ctx.z.clone().requires_grad_()
            residual, ends = _equation(problem, z)
            movable = _movable(problem, ends)
            # Most losses and constraints are inactive, and need no row.
            kept = movable.byte().topk(int(movable.sum(1).max()), 1).indices
            matrix = jacobian(residual.gather(1, kept), z).take_along_dim(kept[:, None], 2)
        identity = torch.eye(kept.shape[1]).to(matrix).expand_as(matrix)
        found = _least_norm(
            choose(wanted, matrix.mT, identity), gradient.gather(1, kept), problem.eps
        )
        return torch.zeros_like(gradient).scatter(1, kept, -found), None, None, None


def _without_unconverged(gradient: Tensor, converged: Tensor) -> Tensor:
    lost = (gradient.reshape(len(gradient), -1).any(1) & ~converged).nonzero()[:, 0].tolist()
    if lost:
        warnings.warn(
            f"{len(lost)} instance(s), the first being {lost[0]}, have not converged and get a "
            "gradient of zero. Mask them with `result.converged`, or see `result.reason`",
            stacklevel=2,
        )
    return choose(converged, gradient, torch.zeros_like(gradient))


def _check_second_derivatives(problem: Problem, z: Tensor, wanted: Tensor) -> None:
    parts = zip((problem.x, problem.y), problem.split(z), strict=True)
    centres, halves = zip(*(segment_near(*part, problem.eps) for part in parts), strict=True)
    signs = torch.cat([torch.ones_like(halves[0]), -torch.ones_like(halves[1])], 1)
    message = (
        "the gradient of x or y needs the function's second derivatives, which autograd cannot "
        "see: it brings its own Jacobian, or detaches a part. Only `result.value` is differentiable"
    )
    try:
        hidden = has_hidden_curvature(
            lambda point: signs * problem.field(point)[1],
            torch.cat(centres, 1),
            torch.cat(halves, 1),
            problem.eps,
        )
    except RuntimeError as error:
        raise RuntimeError(message) from error
    if (hidden & wanted).any():
        raise RuntimeError(message)


def _least_norm(matrix: Tensor, wanted: Tensor, eps: float) -> Tensor:
    """Solve each system, which is singular where constraints repeat or solutions are not unique."""
    rows, columns, singular = torch.ones_like(wanted), torch.ones_like(wanted), eps**0.5
    for _ in range(SCALINGS):
        sizes = matrix.abs()
        # A row that is all rounding must stay small.
        least = eps * sizes.amax((1, 2))[:, None]
        down, across = (sizes.amax(dim) for dim in (2, 1))
        down, across = (torch.where(s > 100 * least, s, 1).rsqrt() for s in (down, across))
        matrix, rows, columns = (
            matrix * down[..., None] * across[:, None],
            rows * down,
            columns * across,
        )
    wanted = (rows * wanted)[..., None]
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    found = torch.linalg.lu_solve(factors, pivots, wanted)
    doubtful = ~(factors.diagonal(0, 1, 2).abs().amin(1) > singular**0.5)
    if doubtful.any():
        matrix, wanted = matrix[doubtful], wanted[doubtful]
        found[doubtful] = torch.linalg.pinv(matrix.nan_to_num(), rtol=10 * singular) @ wanted
        missed = norm((matrix @ found[doubtful] - wanted)[..., 0]) > 1e-3 * norm(wanted[..., 0])
        if missed.any():
            warnings.warn(
                f"the solution of instance {int(doubtful.nonzero()[missed][0])} is not unique in "
                "what is being differentiated, so its gradient leaves that part out. A small "
                "strictly convex term in the function makes it unique",
                stacklevel=2,
            )
    return columns * found[..., 0]
