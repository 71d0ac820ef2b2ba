"""`minimax` and `solve`."""

from collections.abc import Callable
from typing import Any

import torch

from .._checks import count, non_negative
from .driver import Method, Options, drive
from .envelope.iteration import AdaptiveIteration
from .fixed import FixedIteration, FixedSteps
from .problem.functions import MinimaxProblem, Problem
from .problem.inputs import prox_from
from .problem.side import Side
from .result import Result
from .route import default_method

MAX_ITER = 5000
TOL_FLOAT64, TOL_FLOAT32 = 1e-7, 1e-4


@torch.inference_mode(False)
@torch.no_grad()
def minimax(
    losses: Callable[..., Any],
    x0: Any,
    prox: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    batched: bool = False,
    *,
    inequalities: Callable[..., Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    bounds: Any = None,
    y0: Any = None,
    data: Any = None,
    steps: FixedSteps | None = None,
    history: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the largest of several smooth losses: min over x of max_i losses(x)[i].

    The arguments not listed here are those of `solve`, with `prox` as its `min_prox`.

    Args:
        losses: returns a scalar, a vector, or a list or dict of them. With `batched=True` each has
            one row for each instance.
        inequalities: g, for the constraints g(x) <= 0. It is called like `losses`, and returns the
            same forms. A dict gives the constraints names.
        equalities: the same for h(x) = 0.
        bounds: in place of `prox`, SciPy's `Bounds`, one pair (low, high), or a pair for each
            variable. None leaves a side open.
        y0: the losses' weights to start from, followed by the constraints' multipliers.

    Example:
        >>> result = minimax(lambda x: (x - torch.tensor([0.0, 2.0])) ** 2, torch.tensor([5.0]))
        >>> result.converged, round(result.x.item(), 3), round(result.value.item(), 3)
        (True, 1.0, 1.0)
    """
    given = {"losses": losses, "inequalities": inequalities, "equalities": equalities}
    functions = {name: function for name, function in given.items() if function is not None}
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function of x, got {function!r}")
    problem = MinimaxProblem(functions, Side("x0", x0, prox_from(prox, bounds), batched), data, y0)
    return _run(problem, tol, max_iter, steps, history, callback, progress)


@torch.inference_mode(False)
@torch.no_grad()
def solve(
    f: Callable[..., Any],
    x0: Any,
    y0: Any,
    min_prox: Any = None,
    max_prox: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    batched: bool = False,
    *,
    data: Any = None,
    steps: FixedSteps | None = None,
    history: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Find a stationary point of min over x, max over y of f(x, y), for smooth f concave in y.

    Args:
        f: takes x and y in the form of the starts, and returns a scalar for each instance.
        x0, y0: a tensor or a list of blocks; float32, float64 or complex. Never modified.
        min_prox, max_prox: one prox for all blocks of the side, or a list with one for each.
        tol: stop at this stationarity gap. The default is 1e-7 in float64 and 1e-4 in float32,
            and goes on below that for as long as the gap is large for the problem's own scale.
        max_iter: the most iterations for any instance.
        batched: the first dimension indexes independent instances, each with its own steps.
        data: a tensor, or a tuple or dict of tensors, passed to f as a last argument. In a batch
            its rows are the instances, and f gets only the unfinished ones.
        steps: run the paper's iteration with these `FixedSteps`, in place of the adaptive one.
        history: keep the gap and the value of each iteration.
        callback: is given the current `Result` after each iteration. Return True to stop.
        progress: show a progress bar.

    Example:
        >>> from hibsa_torch import prox
        >>> game = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
        >>> half = torch.full((2,), 0.5)
        >>> result = solve(lambda x, y: x @ game @ y, half, half, prox.Simplex(), prox.Simplex())
        >>> result.converged, round(result.value.item(), 3)
        (True, 1.667)
    """
    x, y = Side("x0", x0, min_prox, batched), Side("y0", y0, max_prox, batched)
    return _run(Problem(f, x, y, data), tol, max_iter, steps, history, callback, progress)


def minimax_by_gradients(
    losses: Callable[..., Any], x0: Any, data: Any, tol: float, max_iter: int
) -> Result:
    """A batched `minimax` that takes no Jacobian, for large losses that need little precision."""
    problem = MinimaxProblem({"losses": losses}, Side("x0", x0, None, True), data, None)
    method = AdaptiveIteration(problem, tol, relative=False, matrices=False)
    return drive(method, Options(tol, max_iter, history=False, callback=None, progress=False))


def default_tol(eps: float) -> float:
    return TOL_FLOAT64 if eps <= torch.finfo(torch.float64).eps else TOL_FLOAT32


def _run(
    problem: Problem,
    tol: float | None,
    max_iter: int,
    steps: FixedSteps | None,
    history: bool,
    callback: Callable[[Result], Any] | None,
    progress: bool,
) -> Result:
    max_iter = count("max_iter", max_iter, least=0)
    limit = default_tol(problem.eps) if tol is None else non_negative("tol", tol)
    method: Method
    if steps is None:
        method = default_method(problem, limit, tol is None, max_iter)
    elif isinstance(steps, FixedSteps):
        method = FixedIteration(problem, steps, limit)
    else:
        raise TypeError(f"steps must be a FixedSteps or None, got {steps!r}")
    return drive(method, Options(limit, max_iter, history, callback, progress))
