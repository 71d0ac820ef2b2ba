"""Checking autograd's derivatives against differences of the function itself."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..rows import dot, norm
from .functions import Problem
from .side import Side

# An error in a slope makes a defect that is in proportion to the step, within this share.
PROPORTIONAL = 0.2
# It matters above this share of what curvature does over the step, and this many roundings.
OF_THE_BEND, ROUNDINGS = 0.05, 100


def segment_near(side: Side, point: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return the centre and half-length of a short segment in the set, centred beside `point`."""
    typical = torch.maximum(point.abs(), side.origin.abs()).mean(1, keepdim=True)
    reach = eps**0.25 * (point.abs() + 0.01 * typical + (typical == 0))
    places, no_step = torch.arange(1, side.size + 1).to(point), 0 * point[:, 0]
    wobble = places.sin() + places.sin().sign()
    first, second = (side.prox(point + share * reach * wobble, no_step) for share in (1, -0.3))
    return (first + second) / 2, (first - second) / 2


def has_hidden_slope(problem: Problem, x: Tensor, y: Tensor, tol: Tensor) -> Tensor:
    """Whether f changes near (x, y) at a rate that its gradient does not show."""
    x, x_half = segment_near(problem.x, x, problem.eps)
    y, y_half = (y, 0 * y) if problem.has_losses else segment_near(problem.y, y, problem.eps)
    centre = problem.evaluate(x, y)
    slope = dot(centre.x_gradient, x_half) + dot(centre.y_gradient, y_half)

    def defect_and_bend(share: float) -> tuple[Tensor, Tensor]:
        ahead, behind = (problem.f_at(x + s * x_half, y + s * y_half) for s in (share, -share))
        return (ahead - behind) / (2 * share) - slope, ahead + behind - 2 * centre.f

    defect, bend = defect_and_bend(1.0)
    size = centre.f.abs() + dot(centre.x_gradient.abs(), x.abs())
    size += dot(centre.y_gradient.abs(), y.abs())
    least = OF_THE_BEND * bend.abs() + ROUNDINGS * problem.eps * size
    suspect = defect.abs() > least + 10 * tol * torch.hypot(norm(x_half), norm(y_half))
    for share in (0.25, 0.07):
        if suspect.any():
            suspect &= (defect_and_bend(share)[0] - defect).abs() < PROPORTIONAL * defect.abs()
    return suspect


def has_hidden_curvature(
    field_at: Callable[[Tensor], Tensor], centre: Tensor, half: Tensor, eps: float
) -> Tensor:
    """Whether a symmetric field changes along a segment otherwise than autograd says."""
    with torch.enable_grad():
        z = centre.detach().requires_grad_()
        here = field_at(z)
        said = torch.zeros_like(z)
        if here.requires_grad:
            (said,) = torch.autograd.grad(here, z, half, materialize_grads=True)
        ahead, behind = (
            field_at((z + s * half).detach().requires_grad_()).detach() for s in (1, -1)
        )
    seen, bend = (ahead - behind) / 2, ahead + behind - 2 * here.detach()
    allowed = 0.01 * norm(seen) + norm(bend) + ROUNDINGS * eps * norm(here.detach())
    return norm(seen - said) > allowed
