"""The updates (12) and (13) and the residual of (16), shared by the optimizer and the solvers.

All act on lists of tensors. With a number as the step they use multi-tensor ops, for which torch
has no public name. A tensor step holds one value, or one for each instance of a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._checks import count
from ._ranks import gathered, sharded_like
from ._tensors import Scalar, per_instance, squared_norms
from .prox.base import Prox, ProxLike


@dataclass(frozen=True)
class Subproblem:
    """What a surrogate is given. It returns the tensor's next value:

        min side:  argmin over v in X of  U(v) + h(v) + weight * |v - anchor|^2 / 2
        max side:  argmax over v in Y of  U(v) - g(v) - weight * |v - anchor|^2 / 2

    Attributes:
        point: the tensor's current value.
        gradient: the gradient of f in it.
        weight: beta_r on the min side, gamma_r on the max side.
        anchor: the current value on the min side, the centre on the max side.
        x: all tensors of the min side, with the earlier blocks already updated.
        y: all tensors of the max side.
    """

    point: Tensor
    gradient: Tensor
    weight: float
    anchor: Tensor
    x: list[Tensor]
    y: list[Tensor]


Surrogate = Callable[[Subproblem], Tensor]


def damped(step: Any, weight: Any) -> Any:
    """Return the step length once a quadratic term of this weight joins the surrogate."""
    return step / (1 + step * weight)


def descend(
    points: list[Tensor], gradients: list[Tensor], step: Scalar, prox: ProxLike | None
) -> list[Tensor]:
    """Return the x-update (12), where step = damped(lr, beta)."""
    return apply_prox(prox, _add_scaled(points, gradients, -step), step)


def descend_in_place(points: list[Tensor], gradients: list[Tensor], step: Scalar) -> None:
    """Do `descend` without a prox, and without a copy of the points."""
    if isinstance(step, Tensor):
        torch._foreach_add_(points, torch._foreach_mul(gradients, -step))
    else:
        torch._foreach_add_(points, gradients, alpha=-step)


def ascend(
    points: list[Tensor],
    gradients: list[Tensor],
    centers: list[Tensor],
    step: Scalar,
    pull: Scalar,
    prox: ProxLike | None,
) -> list[Tensor]:
    """Return the y-update (13), where step = damped(rho, gamma) and pull = step * gamma."""
    return apply_prox(prox, _add_scaled(blend(points, centers, pull), gradients, step), step)


def blend(points: list[Tensor], targets: list[Tensor], share: Scalar) -> list[Tensor]:
    """Move each point this share of the way to its target."""
    if not isinstance(share, Tensor):
        return list(torch._foreach_lerp(points, targets, share))
    return [
        torch.lerp(point, target, _fit(share, point))
        for point, target in zip(points, targets, strict=True)
    ]


def residuals(
    points: list[Tensor], gradients: list[Tensor], step: float, prox: ProxLike | None
) -> list[Tensor]:
    """Return the prox-gradient residuals of (16). For the max side, negate the gradients."""
    if prox is None:
        return gradients
    # (x - prox(z)) / step, arranged so that a gradient far smaller than x is not rounded away.
    shifted = _add_scaled(points, gradients, -step)
    clipped = torch._foreach_sub(shifted, apply_prox(prox, shifted, step))
    return _add_scaled(gradients, list(clipped), 1 / step)


def checked_inner_steps(inner_steps: Any, max_surrogate: Surrogate | None) -> int:
    steps = count("inner_steps", inner_steps)
    if steps > 1 and max_surrogate is not None:
        raise ValueError("a max_surrogate solves the y-subproblem itself; drop inner_steps")
    return steps


def solve_surrogate(surrogate: Surrogate, subproblem: Subproblem) -> Tensor:
    return _same_shape("surrogate", surrogate(subproblem), subproblem.point)


def apply_prox(prox: ProxLike | None, points: list[Tensor], step: Scalar) -> list[Tensor]:
    if prox is None:
        return points
    if len(points) > 1 and isinstance(prox, Prox):
        together = prox._solve_many(points, step)
        if together is not None:
            return together
    return [_prox_of(prox, point, step) for point in points]


class InnerAscent:
    """Solve the y-subproblem (33) for f concave in y, by proximal ascent on

        f(x, u) - |u - y|^2 / (2 rho) - gamma |u - centre|^2 / 2.

    The first step is the plain y-update, which is exact when f is linear in y. Later steps have
    length 1 / L, with f's curvature L estimated from the last two gradients.
    """

    def __init__(self, batch_dims: int = 0) -> None:
        self._batch_dims = batch_dims
        self._previous: tuple[list[Tensor], list[Tensor]] | None = None
        self._curvature: Scalar = 0.0

    def observe(self, points: list[Tensor], gradients: list[Tensor]) -> None:
        """Take in the whole max side at the newest inner iterate."""
        points = [gathered(point).clone() for point in points]
        gradients = [gathered(gradient).clone() for gradient in gradients]
        if self._previous is not None:
            moved, turned = (
                squared_norms(list(torch._foreach_sub(new, old)), self._batch_dims)
                for new, old in zip((points, gradients), self._previous, strict=True)
            )
            secant = torch.where(moved > 0, turned / moved, 0).sqrt()
            # A flat stretch may lower the estimate, but only by half at a time.
            self._curvature = secant.clamp(min=self._curvature / 2)
        self._previous = (points, gradients)

    def coefficients(self, step: float) -> tuple[Scalar, Scalar]:
        """Return the step and pull for `ascend` towards the anchor blend(y, centre, pull)."""
        pull = 1 / (1 + step * self._curvature)
        return step * pull, pull


def _prox_of(prox: ProxLike, point: Tensor, step: Scalar) -> Tensor:
    if isinstance(step, Tensor) and step.ndim > 0:
        step = per_instance(step, point).to(point.real.dtype)
    # A prox may couple entries, so it has to see all shards.
    whole = gathered(point)
    return sharded_like(_same_shape("prox", prox(whole, step), whole), point)


def _same_shape(name: str, result: Any, point: Tensor) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != point.shape:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
        raise ValueError(f"a {name} must return a tensor of shape {tuple(point.shape)}, got {got}")
    return result


def _add_scaled(points: list[Tensor], directions: list[Tensor], scale: Scalar) -> list[Tensor]:
    if not isinstance(scale, Tensor):
        return list(torch._foreach_add(points, directions, alpha=scale))
    return [
        torch.addcmul(point, direction, _fit(scale, point))
        for point, direction in zip(points, directions, strict=True)
    ]


def _fit(values: Tensor, point: Tensor) -> Tensor:
    if values.ndim > 0:
        values = per_instance(values, point)
    return values if values.dtype == point.dtype else values.to(point.dtype)
