"""The user's function, evaluated and differentiated on the unfinished instances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..prox import Simplex
from .data import Data
from .rows import Rows, dot, jacobian, norm, times
from .side import Side


@dataclass
class Point(Rows):
    """f and its gradients at (x, y).

    Where f is known to be linear in y, `coupling` is the Jacobian of `y_gradient` in x.
    """

    x: Tensor
    y: Tensor
    f: Tensor
    x_gradient: Tensor
    y_gradient: Tensor
    coupling: Tensor | None = None


class Problem(Rows):
    """min over x, max over y of f(x, y), with the proxes of both sides."""

    best_by_value = False

    def __init__(self, function: Callable[..., Any], x: Side, y: Side, data: Any) -> None:
        if len(x.instances) != len(y.instances):
            raise ValueError(f"x0 has {len(x.instances)} instances and y0 has {len(y.instances)}")
        self.function, self.x, self.y = function, x, y
        self.data = None if data is None else Data(data, len(x.instances) if x.batched else None)
        self.eps = torch.finfo(torch.float64).eps
        self._note_precision(x.precision, y.precision)

    def evaluate(self, x: Tensor, y: Tensor) -> Point:
        with torch.enable_grad():
            x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
            f = self._f(x, y)
            gradients = torch.autograd.grad(f.sum(), (x, y), materialize_grads=True)
        return Point(x.detach(), y.detach(), f.detach(), *gradients)

    def linearize(self, x: Tensor, y: Tensor) -> Point:
        """Evaluate with the coupling, for f linear in y."""
        with torch.enable_grad():
            x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
            f = self._f(x, y)
            (slope,) = torch.autograd.grad(f.sum(), y, create_graph=True, materialize_grads=True)
            rows = jacobian(torch.cat([f[:, None], slope], -1), x)
        return Point(x.detach(), y.detach(), f.detach(), rows[:, 0], slope.detach(), rows[:, 1:])

    def is_linear_in_y(self, start: Point) -> bool:
        """Ask autograd, then confirm at a second y that the coupling tells the truth."""
        with torch.enable_grad():
            try:
                x, y = start.x.detach().requires_grad_(), start.y.detach().requires_grad_()
                (slope,) = torch.autograd.grad(self._f(x, y).sum(), y, create_graph=True)
                if (
                    slope.requires_grad
                    and torch.autograd.grad(slope.sum(), y, allow_unused=True)[0] is not None
                ):
                    return False
                coupling = self.linearize(start.x, start.y).coupling
            except RuntimeError:  # no second derivative, or no y in f
                return False
        assert coupling is not None
        push = torch.arange(1, self.y.size + 1).to(start.y).sin() * (1 + norm(start.y)[:, None])
        other = self.evaluate(
            start.x, self.y.rounded(self.y.prox(start.y + push, 1e-3 * torch.ones_like(start.f)))
        )
        expected = start.x_gradient + times(coupling.mT, other.y - start.y)
        pairs = ((other.y_gradient, start.y_gradient), (other.x_gradient, expected))
        slack = self.eps**0.5
        return not any(
            (norm(a - b) > slack * (norm(a) + norm(start.x_gradient))).any() for a, b in pairs
        )

    def residuals(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return the two sides' parts of the gap (16)."""
        x_part = norm(self.x.residual(point.x, point.x_gradient))
        return x_part, norm(self.y.residual(point.y, -point.y_gradient))

    def value(self, point: Point) -> Tensor:
        return point.f + self.x.penalty(point.x) - self.y.penalty(point.y)

    def _f(self, x: Tensor, y: Tensor) -> Tensor:
        f = _call(self, self.function, (self.x, x), (self.y, y))
        if f[0].numel() != 1:
            shape = tuple(f.shape if self.x.batched else f.shape[1:])
            wanted = "one value for each instance" if self.x.batched else "a scalar"
            raise ValueError(f"f must return {wanted}, got shape {shape}")
        return f.reshape(len(x))

    def _note_precision(self, *dtypes: torch.dtype) -> None:
        self.eps = max(self.eps, *(torch.finfo(dtype).eps for dtype in dtypes))


class MinimaxProblem(Problem):
    """f(x, y) = y . losses(x), with y on the simplex."""

    best_by_value = True

    def __init__(self, losses: Callable[..., Any], x: Side, data: Any) -> None:
        super().__init__(losses, x, x, data)
        shape = self.losses(x.start().requires_grad_()).shape
        uniform = torch.full(shape, 1 / shape[1], dtype=x.precision, device=x.instances.device)
        self.y = Side("y", uniform if x.batched else uniform[0], Simplex(), x.batched)

    def losses(self, x: Tensor) -> Tensor:
        with torch.enable_grad():
            values = _call(self, self.function, (self.x, x))
        if values.ndim > 2 or values.numel() == 0:
            shape = tuple(values.shape if self.x.batched else values.shape[1:])
            wanted = "(instances, losses)" if self.x.batched else "(losses,)"
            raise ValueError(f"losses must return shape {wanted}, got {shape}")
        return values.reshape(len(x), -1)

    def respond(self, x: Tensor, response: Callable[[Tensor], Tensor]) -> Point:
        """Evaluate at y = response(losses), in one forward and one backward pass."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            losses = self.losses(x)
            y = response(losses.detach())
            (gradient,) = torch.autograd.grad(losses, x, y, materialize_grads=True)
        return Point(x.detach(), y, dot(y, losses.detach()), gradient, losses.detach())

    def evaluate(self, x: Tensor, y: Tensor) -> Point:
        return self.respond(x, lambda _: y)

    def linearize(self, x: Tensor, y: Tensor) -> Point:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            losses = self.losses(x)
            coupling = jacobian(losses, x)
        losses = losses.detach()
        return Point(x.detach(), y, dot(y, losses), times(coupling.mT, y), losses, coupling)

    def is_linear_in_y(self, start: Point) -> bool:
        return True

    def value(self, point: Point) -> Tensor:
        return point.y_gradient.amax(-1) + self.x.penalty(point.x)


def _call(problem: Problem, function: Callable[..., Any], *points: tuple[Side, Tensor]) -> Tensor:
    """Call the user's function, and return its result with one row for each unfinished instance."""
    instances, everyone = problem.x.instances, len(problem.x.blocks[0].start)
    # Without `data` the function closes over the whole batch, so it must be given the whole batch.
    padded = problem.data is None and len(instances) < everyone
    arguments = []
    for side, flat in points:
        blocks = side.unflatten(flat)
        if padded:
            blocks = [b.among_all(v, instances) for b, v in zip(side.blocks, blocks, strict=True)]
        arguments.append(side.as_given(blocks))
    result = function(*arguments, *([] if problem.data is None else [problem.data.given]))
    if isinstance(result, list | tuple) and result and all(map(torch.is_tensor, result)):
        result = torch.stack(list(result), -1)
    if not isinstance(result, Tensor) or not result.is_floating_point():
        got = result.dtype if isinstance(result, Tensor) else type(result).__name__
        raise TypeError(f"the function must return a real floating-point tensor, got {got}")
    if not result.requires_grad and any(flat.requires_grad for _, flat in points):
        raise ValueError("the function's result has no gradient: compute it with torch ops")
    problem._note_precision(result.dtype)
    if not problem.x.batched:
        return result[None].to(problem.x.dtype)
    expected = everyone if padded else len(instances)
    if result.shape[:1] != (expected,):
        raise ValueError(
            f"with batched=True the function must return one row for each of the {expected} "
            f"instances, got shape {tuple(result.shape)}"
        )
    return (result[instances] if padded else result).to(problem.x.dtype)
