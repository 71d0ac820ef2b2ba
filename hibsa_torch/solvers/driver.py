"""The loop around a method: stopping, the best point of each instance, history and progress."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from .problem.functions import Point, Problem
from .result import Result
from .rows import Rows, choose


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    STALLED = 3
    DIVERGED = 4
    NON_FINITE = 5
    CALLBACK = 6
    INFEASIBLE = 7


REASONS = [status.name.lower().replace("non_", "non-") for status in Status]


class Method(Rows):
    """An iteration on the unfinished instances of `problem`."""

    problem: Problem

    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        """Return the current point, its gap, and the status of each instance."""
        raise NotImplementedError

    def advance(self) -> None:
        raise NotImplementedError


@dataclass
class Best(Rows):
    """The point to report for each instance."""

    x: Tensor
    y: Tensor
    value: Tensor
    gap: Tensor
    excess: Tensor


@dataclass(frozen=True)
class Options:
    tol: float
    max_iter: int
    history: bool
    callback: Callable[[Result], Any] | None
    progress: bool


def drive(method: Method, options: Options) -> Result:
    whole = method.problem
    status = torch.zeros_like(whole.x.instances)
    iterations = torch.zeros_like(status)
    history: list[Tensor] = []
    best = latest = None
    with _progress_bar(options) as bar:
        for iteration in range(options.max_iter + 1):
            point, gap, verdict = method.inspect()
            rows = method.problem.x.instances
            now = _summary(method.problem, point, gap)
            running = status[rows] == Status.RUNNING
            if best is None or latest is None:
                best, latest = (Best(*(t.clone() for t in vars(now).values())) for _ in range(2))
            _write(best, rows, now, running & _is_better(now, best, rows, whole, options.tol))
            finite = (gap + now.value).isfinite()
            verdict = verdict.masked_fill(
                ~finite, Status.DIVERGED if iteration else Status.NON_FINITE
            )
            iterations[rows[running]] = iteration
            status[rows[running]] = verdict[running]
            if options.history or options.callback:
                _write(latest, rows, now, running)
            if options.history:
                history.append(torch.stack([latest.gap, latest.value]))
            if options.callback and iteration > 0:
                snapshot = _result(whole, latest, status, iterations, options.tol, [])
                if options.callback(snapshot):
                    status[status == Status.RUNNING] = Status.CALLBACK
            unfinished = (status[rows] == Status.RUNNING).nonzero()[:, 0]
            if bar is not None:
                bar.update(iteration - bar.n)
                bar.set_postfix(gap=gap.max().item(), unfinished=len(unfinished), refresh=False)
            if len(unfinished) == 0 or iteration == options.max_iter:
                break
            # Dropping rows copies all state, so wait until it pays.
            if len(unfinished) <= 0.9 * len(rows):
                method = method.keep(unfinished)
            method.advance()
    assert best is not None
    status[status == Status.RUNNING] = Status.MAX_ITER
    # Judge the returned point by the user's own function, not by any model of it.
    final = whole.evaluate(best.x, whole.y.rounded(best.y))
    best = _summary(whole, final, torch.hypot(*whole.residuals(final)))
    status[status == Status.CONVERGED] = Status.STALLED
    return _result(whole, best, status, iterations, options.tol, history)


def _summary(problem: Problem, point: Point, gap: Tensor) -> Best:
    return Best(point.x, point.y, problem.value(point), gap, problem.excess(point))


def _is_better(now: Best, best: Best, rows: Tensor, problem: Problem, tol: float) -> Tensor:
    """The newest converged point wins. Before that: the least violation, maximum, or else gap."""
    gap, value = best.gap[rows], best.value[rows]
    better = now.gap < gap
    if problem.has_losses:
        tied = (now.value - value).abs() <= 16 * problem.eps * value.abs()
        better = torch.where(tied, better, now.value < value)
    if now.excess.shape[1]:
        ours, theirs = ((e - tol).relu().sum(1) for e in (now.excess, best.excess[rows]))
        better = torch.where(ours == theirs, better, ours < theirs)
    return (now.gap <= tol) | (better & (gap > tol) & (now.gap < math.inf))


def _write(target: Best, rows: Tensor, source: Best, mask: Tensor) -> None:
    for name, tensor in vars(target).items():
        tensor[rows] = choose(mask, getattr(source, name), tensor[rows])


def _result(
    problem: Problem,
    best: Best,
    status: Tensor,
    iterations: Tensor,
    tol: float,
    history: list[Tensor],
) -> Result:
    dtype = problem.x.precision
    converged = (best.gap <= tol) & best.value.isfinite()
    reasons = [REASONS[code] for code in status.masked_fill(converged, Status.CONVERGED).tolist()]
    x = problem.x.as_given(problem.x.unflatten(best.x.clone()))
    fields = problem.describe(best.y.clone(), best.excess, tol)
    y = fields.pop("y")
    value, gap = best.value.to(dtype, copy=True), best.gap.to(dtype, copy=True)
    curves = None
    if history:
        stacked = torch.stack(history, 1) if problem.x.batched else torch.stack(history, 1)[..., 0]
        curves = {"gap": stacked[0], "value": stacked[1]}
    if problem.x.batched:
        return Result(
            x, y, value, gap, converged, iterations.clone(), reasons, tol, curves, **fields
        )
    outcome = (bool(converged), int(iterations), reasons[0])
    return Result(x, y, value[0], gap[0], *outcome, tol, curves, **fields)


def _progress_bar(options: Options) -> Any:
    if not options.progress:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(total=options.max_iter)
