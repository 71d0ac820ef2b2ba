"""`minimax` and `solve`."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from .._checks import count, non_negative
from .._modes import InferenceCopies
from .._tensors import without_autocast
from .driver import Options, Run, Status
from .envelope.iteration import AdaptiveIteration
from .fixed import FixedIteration, FixedSteps
from .gradients import check_proxes, with_gradients
from .problem.bounds import prox_from
from .problem.functions import MinimaxProblem, Problem
from .problem.honesty import has_hidden_slope
from .problem.side import Side, unpacked
from .recovery import recover
from .result import Result
from .route import default_method

MAX_ITER = 5000
TOL_FLOAT64, TOL_FLOAT32 = 1e-7, 1e-4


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
    differentiable: bool = True,
) -> Result:
    """Minimise the largest of several smooth losses: min over x of max_i losses(x)[i].

    The arguments not listed here are those of `solve`, with `prox` as its `min_prox`.

    Args:
        losses: returns a scalar, a vector, or a list or dict of them. With `batched=True` each has
            one row for each instance.
        inequalities: g, for the constraints g(x) <= 0. It is called like `losses`, and returns the
            same forms. A dict gives the constraints names.
        equalities: the same for h(x) = 0.
        bounds: in place of `prox`, SciPy's `Bounds`, one pair (low, high), a pair for each
            variable, or a dict of pairs by block. None leaves a side open.
        y0: the losses' weights to start from, followed by the constraints' multipliers.

    Returns:
        A `Result`, whose y holds the losses' weights. Errors are as for `solve`.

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
        functions[name] = _for_autograd(function)

    def pose() -> Problem:
        x = Side("x0", x0, prox_from(prox, bounds), batched, y0, data)
        return MinimaxProblem(functions, x, data, y0)

    return _run(pose, tol, max_iter, steps, differentiable, history, callback, progress)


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
    differentiable: bool = True,
) -> Result:
    """Find a stationary point of min over x, max over y of f(x, y), for smooth f concave in y.

    Args:
        f: takes x and y in the form of the starts, and returns a scalar for each instance.
        x0, y0: a tensor, or a list or dict of blocks; float32, float64 or complex. A module stands
            for the dict of its parameters. Never modified.
        min_prox, max_prox: one prox for all blocks of the side, or a list or dict of them.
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
        differentiable: give x, y, the multipliers and the value their gradients in `data` and in
            whatever the functions close over. With False, or under `no_grad`, they are detached.

    Returns:
        A `Result`. A run that fails raises nothing: read its `converged` and `reason`.

    Raises:
        ValueError, TypeError: if a start, a prox or a function's result has the wrong form.

    Example:
        >>> from hibsa_torch import prox
        >>> game = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
        >>> half = torch.full((2,), 0.5)
        >>> result = solve(lambda x, y: x @ game @ y, half, half, prox.Simplex(), prox.Simplex())
        >>> result.converged, round(result.value.item(), 3)
        (True, 1.667)
    """

    f = _for_autograd(f)

    def pose() -> Problem:
        y_start = unpacked(y0)
        x = Side("x0", x0, min_prox, batched, y_start, data)
        return Problem(f, x, Side("y0", y_start, max_prox, batched, x.origin), data)

    return _run(pose, tol, max_iter, steps, differentiable, history, callback, progress)


def minimax_by_gradients(
    losses: Callable[..., Any], x0: Any, data: Any, tol: float, max_iter: int
) -> Result:
    """A batched `minimax` that takes no Jacobian, for large losses that need little precision."""
    problem = MinimaxProblem({"losses": losses}, Side("x0", x0, None, True), data, None)
    method = AdaptiveIteration(problem, tol, relative=False, matrices=False)
    return Run(problem, Options(tol, max_iter)).drive(method).result()


def default_tol(eps: float) -> float:
    return TOL_FLOAT64 if eps <= torch.finfo(torch.float64).eps else TOL_FLOAT32


def _for_autograd(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function close over tensors of inference mode, which autograd cannot save."""

    def copying(*arguments: Any) -> Any:
        with InferenceCopies():
            return function(*arguments)

    return copying if torch.is_inference_mode_enabled() else function


@without_autocast()
def _run(
    pose: Callable[[], Problem],
    tol: float | None,
    max_iter: int,
    steps: FixedSteps | None,
    differentiable: bool,
    *reporting: Any,
) -> Result:
    max_iter, has_graph = count("max_iter", max_iter, least=0), torch.is_grad_enabled()
    if not (steps is None or isinstance(steps, FixedSteps)):
        raise TypeError(f"steps must be a FixedSteps or None, got {steps!r}")
    with torch.inference_mode(False), torch.enable_grad():
        problem = pose()  # converting the data must keep their graph
    if has_graph and differentiable:
        check_proxes(problem)
    limit = default_tol(problem.eps) if tol is None else non_negative("tol", tol)
    with torch.inference_mode(False), torch.no_grad():
        run = _solved(Run(problem, Options(limit, max_iter, *reporting)), steps, tol is None)
        if not (has_graph and differentiable):
            return run.result()
    run.best = with_gradients(problem, run.best, run.status == Status.CONVERGED)
    return run.result()


def _solved(run: Run, steps: FixedSteps | None, relative: bool) -> Run:
    problem, tol, max_iter = run.problem, run.options.tol, run.options.max_iter
    if steps is not None:
        run.drive(FixedIteration(problem, steps, tol)).judge()
        return run
    run.drive(default_method(problem, tol, relative, max_iter))
    recover(run, lambda part, own: default_method(part, own, relative, max_iter))
    run.judge()
    hidden = has_hidden_slope(problem, run.best.x, run.best.y, run.best.tol)
    if hidden.any():
        run.status[hidden] = Status.WRONG_GRADIENT
        warnings.warn(
            "the function changes in a way that its gradient does not show, so the result is not "
            "its optimum. Autograd cannot see through `math` calls, `float`, `.item()`, NumPy, "
            "`detach` or a new `torch.tensor`, and a Jacobian of your own must be right",
            stacklevel=5,
        )
    return run
