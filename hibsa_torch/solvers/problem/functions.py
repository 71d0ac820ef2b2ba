"""The user's function, evaluated and differentiated on the unfinished instances."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ..._tensors import to_tensor
from ...prox import NonNegative, Simplex
from ..rows import Rows, dot, joined, norm, times
from .data import Data
from .derivatives import Jacobians, jacobian
from .inputs import as_rows, explained
from .side import Side

# A compiled function lets a graph serve several backward passes only if its first one kept it.
_gradients = partial(torch.autograd.grad, retain_graph=True)
MULTIPLIER_SETS = {"losses": Simplex(), "inequalities": NonNegative(), "equalities": None}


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

    is_fenced = False

    has_losses = has_bounded_y = False
    """Whether f is y . losses(x), and whether y is known to be bounded."""

    def __init__(self, function: Callable[..., Any], x: Side, y: Side, data: Any) -> None:
        if len(x.instances) != len(y.instances):
            raise ValueError(f"x0 has {len(x.instances)} instances and y0 has {len(y.instances)}")
        self.function, self.x, self.y = function, x, y
        instances = len(x.instances) if x.batched else None
        self.data = None if data is None else Data(data, instances, x.origin.device)
        self.eps, self.hessian = torch.finfo(torch.float64).eps, Jacobians()
        self._note_precision(x.precision, y.precision)

    def started_at(self, x: Tensor, *, fenced: bool = False) -> Self:
        """With `fenced`, a method is to stay near the constraints."""
        other = copy.copy(self)
        other.is_fenced = fenced
        other.x = copy.copy(self.x)
        other.x.origin = x
        return other

    def split(self, z: Tensor) -> tuple[Tensor, ...]:
        """Return x's and y's parts of z, or of a field."""
        return z.split([self.x.size, self.y.size], 1)

    def field(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return f, and its gradient in x beside minus that in y, with graphs. z is (x, y)."""
        f = self._f(*self.split(z))
        in_x, in_y = self.split(torch.autograd.grad(f.sum(), z, create_graph=True)[0])
        return f, torch.cat([in_x, -in_y], 1)

    def with_graph(self, x: Tensor, y: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Return f, and if it is y . rows(x) the rows by their kind."""
        return self._f(x, y), {}

    def coupling(self, rows: dict[str, Tensor], x: Tensor) -> Tensor:
        """Each kind apart, so that the passes for one do not go through the others."""
        known = (vars(self).setdefault(f"_of_{kind}", Jacobians()) for kind in rows)
        return joined([own.of(part, x) for own, part in zip(known, rows.values(), strict=True)])

    def evaluate(self, x: Tensor, y: Tensor) -> Point:
        with torch.enable_grad():
            x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
            f = self._f(x, y)
            gradients = _gradients(f.sum(), (x, y), materialize_grads=True)
        return Point(x.detach(), y.detach(), f.detach(), *gradients)

    def linearize(self, x: Tensor, y: Tensor) -> Point:
        """Evaluate with the coupling, for f linear in y."""
        with torch.enable_grad():
            x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
            f = self._f(x, y)
            (slope,) = torch.autograd.grad(f.sum(), y, create_graph=True, materialize_grads=True)
            rows = jacobian(torch.cat([f[:, None], slope], -1), x)
        return Point(x.detach(), y.detach(), f.detach(), rows[:, 0], slope.detach(), rows[:, 1:])

    def f_at(self, x: Tensor, y: Tensor) -> Tensor:
        with torch.enable_grad():  # the function may itself differentiate
            return self._f(x.detach().requires_grad_(), y.detach().requires_grad_()).detach()

    def terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return f at y = 0 and its gradient in y, for f linear in y."""
        with torch.enable_grad():
            y = x.new_zeros(len(x), self.y.size, requires_grad=True)
            f = self._f(x, y)
            return f.detach(), torch.autograd.grad(f.sum(), y, materialize_grads=True)[0]

    def is_linear_in_y(self) -> bool:
        """Ask autograd, then confirm at other y that the coupling tells the truth."""
        start = self.evaluate(self.x.start(), self.y.start())
        with torch.enable_grad():
            try:
                x, y = start.x.detach().requires_grad_(), start.y.detach().requires_grad_()
                (slope,) = torch.autograd.grad(self._f(x, y).sum(), y, create_graph=True)
                if slope.requires_grad and _gradient_in(y, slope) is not None:
                    return False
                coupling = self.linearize(start.x, start.y).coupling
            except RuntimeError:  # no second derivative, or no y in f
                return False
        assert coupling is not None
        push = torch.arange(1, self.y.size + 1).to(start.y).sin() * (1 + norm(start.y)[:, None])
        pushed = self.y.prox(start.y + push, 1e-3 * torch.ones_like(start.f))
        other = self.evaluate(start.x, self.y.rounded(pushed))
        expected = start.x_gradient + times(coupling.mT, other.y - start.y)
        pairs = ((other.y_gradient, start.y_gradient), (other.x_gradient, expected))
        pairs += ((self.terms(start.x)[1], start.y_gradient),)  # type: ignore[assignment]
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

    def excess(self, point: Point) -> Tensor:
        """Return by how much each declared constraint is violated."""
        return point.y[:, :0]

    def describe(self, y: Tensor, excess: Tensor, is_unmet: Tensor) -> dict[str, Any]:
        """Return the fields of a result that depend on the kind of problem."""
        return {"y": self.y.as_given(self.y.unflatten(y))}

    def curvature(self, x: Tensor, y: Tensor) -> Tensor | None:
        """Return autograd's Hessian of f in x, or None if it has none."""
        with torch.enable_grad():
            try:
                x, f = self._f_with_leaf(x, y)
                (gradient,) = torch.autograd.grad(f.sum(), x, create_graph=True)
                return self.hessian.of(gradient, x).clone() if gradient.requires_grad else None
            except RuntimeError:
                return None

    def release_graph(self) -> None:
        """Free what was kept for further derivatives at the last point."""

    def _f_with_leaf(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        x = x.detach().requires_grad_()
        return x, self._f(x, y)

    def _f(self, x: Tensor, y: Tensor) -> Tensor:
        f = _call(self, "f", self.function, (self.x, x), (self.y, y))[0]
        if f.shape[1] != 1:
            shape = tuple(f.shape if self.x.batched else f.shape[1:])
            wanted = "one value for each instance" if self.x.batched else "a scalar"
            raise ValueError(f"f must return {wanted}, got shape {shape}")
        return f[:, 0]

    def _note_precision(self, *dtypes: torch.dtype) -> None:
        self.eps = max(self.eps, *(torch.finfo(dtype).eps for dtype in dtypes))


class MinimaxProblem(Problem):
    """f(x, y) = y . (losses(x), g(x), h(x)), with the losses' part of y on the simplex."""

    has_losses = True
    _graph: tuple[Tensor, list[Tensor]] | None = None

    def __init__(
        self, functions: dict[str, Callable[..., Any]], x: Side, data: Any, y0: Any
    ) -> None:
        """`functions` has the "losses", and may have "inequalities" and "equalities"."""
        super().__init__(functions["losses"], x, x, data)
        self.functions, self.sizes, self.parts = {}, {}, []
        start = x.start().requires_grad_()
        for name, function in functions.items():
            with torch.enable_grad():
                values, parts = _call(self, name, function, (x, start))
                if values.shape[1] == 0 and name != "losses":
                    continue
                if values.shape[1] == 0:
                    raise ValueError("losses must return at least one loss, got none")
                if _gradient_in(start, values) is None:
                    raise ValueError(
                        f"the {name} do not depend on x; compute them from the argument"
                    )
            self.functions[name], self.sizes[name] = function, values.shape[1]
            self.parts += [] if name == "losses" else parts
        self.is_constrained, self.has_bounded_y = len(functions) > 1, len(self.sizes) == 1
        like = start.detach().to(x.precision)
        starts = [like.new_zeros(len(like), size) for size in self.sizes.values()]
        starts[0] += 1 / self.sizes["losses"]
        if y0 is not None:
            given, size = to_tensor(y0).to(like), sum(self.sizes.values())
            if given.shape != ((len(like), size) if x.batched else (size,)):
                raise ValueError(f"y0 needs {size} entries an instance, got {tuple(given.shape)}")
            starts = list(given.reshape(len(like), size).split(list(self.sizes.values()), 1))
        starts = starts if x.batched else [part[0] for part in starts]
        self.y = Side("y", starts, [MULTIPLIER_SETS[name] for name in self.sizes], x.batched)

    def losses(self, x: Tensor) -> Tensor:
        """Return the losses, and after them the constraints."""
        with torch.enable_grad():
            return joined(self._parts(x))

    def _parts(self, x: Tensor) -> list[Tensor]:
        return [_call(self, name, f, (self.x, x))[0] for name, f in self.functions.items()]

    def terms(self, x: Tensor) -> tuple[Tensor, Tensor]:
        try:
            losses = joined(self._forward(x)[1])
        except _NoGradientError:  # as from a constant NaN outside the function's domain
            losses = self.losses(x)
        return x.new_zeros(len(x)), losses.detach()

    def with_graph(self, x: Tensor, y: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        parts = self._parts(x)
        return dot(y, joined(parts)), dict(zip(self.sizes, parts, strict=True))

    def release_graph(self) -> None:
        self._graph = None

    def _forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return a leaf and the parts there. A point's value and derivatives share one pass."""
        if self._graph is None or not self._graph[0].equal(x):
            self._graph, leaf = None, x.detach().clone().requires_grad_()
            with torch.enable_grad():
                self._graph = leaf, self._parts(leaf)
        return self._graph

    def _f_with_leaf(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        leaf, parts = self._forward(x)
        return leaf, dot(y, joined(parts))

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
        leaf, parts = self._forward(x)
        with torch.enable_grad():
            coupling = self.coupling(dict(zip(self.sizes, parts, strict=True)), leaf)
        losses = torch.cat(parts, 1).detach()
        return Point(x.detach(), y, dot(y, losses), times(coupling.mT, y), losses, coupling)

    def is_linear_in_y(self) -> bool:
        return True

    def value(self, point: Point) -> Tensor:
        return point.y_gradient[:, : self.sizes["losses"]].amax(-1) + self.x.penalty(point.x)

    def excess(self, point: Point) -> Tensor:
        values = point.y_gradient[:, self.sizes["losses"] :]
        count = self.sizes.get("inequalities", 0)
        return torch.cat([values[:, :count].relu(), values[:, count:].abs()], 1)

    def describe(self, y: Tensor, excess: Tensor, is_unmet: Tensor) -> dict[str, Any]:
        def as_given(rows: Any) -> Any:
            return rows if self.x.batched else rows[0]

        blocks = dict(zip(self.sizes, self.y.unflatten(y), strict=True))
        if not self.is_constrained:
            return {"y": as_given(blocks["losses"])}
        none, unmet = blocks["losses"][:, :0], [[] for _ in excess]  # type: ignore[var-annotated]
        for instance, entry in is_unmet.nonzero().tolist():
            unmet[instance].append(self._name_of(entry))
        kinds = ("inequalities", "equalities")
        return {
            "y": as_given(blocks["losses"]),
            "multipliers": {kind: as_given(blocks.get(kind, none)) for kind in kinds},
            "violation": as_given(torch.nn.functional.pad(excess, (0, 1)).amax(1).to(none.dtype)),
            "unmet": as_given(unmet),
        }

    def _f(self, x: Tensor, y: Tensor) -> Tensor:
        return dot(y, self.losses(x))

    def _name_of(self, entry: int) -> str:
        for name, size in self.parts:
            if entry < size:
                return name if size == 1 and name not in self.sizes else f"{name}[{entry}]"
            entry -= size
        raise IndexError(entry)


def _gradient_in(leaf: Tensor, values: Tensor) -> Tensor | None:
    return _gradients(values.sum(), leaf, allow_unused=True)[0]


class _NoGradientError(ValueError):
    """A function's result does not come from its argument."""


def _call(
    problem: Problem, name: str, function: Callable[..., Any], *points: tuple[Side, Tensor]
) -> tuple[Tensor, list[tuple[str, int]]]:
    """Call the user's function. Return one row for each unfinished instance, and its parts."""
    instances, everyone = problem.x.instances, len(problem.x.blocks[0].start)
    # Without `data` the function closes over the whole batch, so it must be given the whole batch.
    padded = problem.data is None and len(instances) < everyone
    arguments = []
    for side, flat in points:
        blocks = side.unflatten(flat)
        if padded:
            blocks = [b.among_all(v, instances) for b, v in zip(side.blocks, blocks, strict=True)]
        arguments.append(side.as_given(blocks))
    data = [] if problem.data is None else [problem.data.given]
    try:
        result = explained(function, *arguments, *data)
    except (TypeError, AttributeError, RuntimeError):
        # A function that converts NumPy data itself has never come here.
        if problem.data is None or not problem.data.use_tensors():
            raise
        result = explained(function, *arguments, problem.data.given)
    expected = everyone if padded else len(instances)
    result, parts = as_rows(name, result, expected if problem.x.batched else None)
    if result.numel() and not result.requires_grad and any(x.requires_grad for _, x in points):
        raise _NoGradientError(
            f"the result of {name} has no gradient: compute it from x with torch ops"
        )
    problem._note_precision(result.dtype)
    return (result[instances] if padded else result).to(problem.x.origin), parts
