"""The loop around a method: stopping, the best point of each instance, history and progress."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from .problem.functions import Point, Problem
from .result import Result
from .rows import Rows


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    STALLED = 3
    DIVERGED = 4
    NON_FINITE = 5
    CALLBACK = 6
    INFEASIBLE = 7
    WRONG_GRADIENT = 8

    @property
    def reason(self) -> str:
        return "max_iter" if self is Status.MAX_ITER else self.name.lower().replace("_", "-")


class Method(Rows):
    """An iteration on the unfinished instances of `problem`."""

    problem: Problem

    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        """Return the current point, its gap, and the status of each instance."""
        raise NotImplementedError

    def rounding(self) -> tuple[Tensor, Tensor] | None:
        """Return a gap that passes for zero at the inspected point, and the same for each row."""
        return None

    def advance(self) -> None:
        raise NotImplementedError


@dataclass
class Best(Rows):
    """The point to report for each instance, with the gap and the violations that are allowed."""

    x: Tensor
    y: Tensor
    value: Tensor
    gap: Tensor
    excess: Tensor
    tol: Tensor
    allowed: Tensor

    def unmet(self) -> Tensor:
        return (self.excess - self.allowed).relu().sum(1)


@dataclass(frozen=True)
class Options:
    tol: float
    max_iter: int
    history: bool = False
    callback: Callable[[Result], Any] | None = None
    progress: bool = False


class Run:
    """What is known of each instance. Several methods may work on it, one after the other."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.status = torch.zeros_like(problem.x.instances)
        self.iterations = torch.full_like(self.status, -1)
        self._history: list[Tensor] = []
        # A later method's point, even if it converges, must be as good as a feasible earlier one.
        self._to_beat: Tensor | None = None
        self.best: Best
        self.latest: Best

    def drive(self, method: Method, rows: Tensor | None = None) -> "Run":
        """Run a method on these instances, or on all, until each has ended."""
        options = self.options
        rows = torch.arange(len(self.status), device=self.status.device) if rows is None else rows
        self.status[rows] = Status.RUNNING
        if hasattr(self, "best"):
            value = self.best.value + self.problem.eps**0.5 * self.best.value.abs()
            self._to_beat = value.masked_fill(self.best.unmet() > 0, torch.inf)
        with _progress_bar(options) as bar:
            for iteration in itertools.count():
                gap = self._take_in(method, rows, is_start=iteration == 0)
                unfinished = (self.status[rows] == Status.RUNNING).nonzero()[:, 0]
                if bar is not None:
                    bar.update(iteration - bar.n)
                    bar.set_postfix(gap=gap.max().item(), unfinished=len(unfinished), refresh=False)
                if len(unfinished) == 0:
                    break
                # Dropping rows copies all state, so wait until it pays.
                if len(unfinished) <= 0.9 * len(rows):
                    method, rows = method.keep(unfinished), rows[unfinished]
                method.advance()
        return self

    def judge(self) -> None:
        """Judge the best points by the user's own function, not by any model of it."""
        problem, best = self.problem, self.best
        final = problem.evaluate(best.x, problem.y.rounded(best.y))
        gap = torch.hypot(*problem.residuals(final))
        self.best = self._summary(problem, final, gap, (best.tol, best.allowed))
        status = self.status.masked_fill(self.status == Status.CONVERGED, Status.STALLED)
        self.status = status.masked_fill((gap + 0 * self.best.value) <= best.tol, Status.CONVERGED)

    def result(self, best: Best | None = None, status: Tensor | None = None) -> Result:
        problem, best = self.problem, best or self.best
        dtype, status = problem.x.precision, self.status if status is None else status
        names = [each.reason for each in Status]
        converged, reasons = status == Status.CONVERGED, [names[code] for code in status.tolist()]
        x = problem.x.as_given(problem.x.unflatten(best.x.clone()))
        fields = problem.describe(best.y.clone(), best.excess, best.excess > best.allowed)
        y, tol = fields.pop("y"), best.tol.max().item()
        value, gap = best.value.to(dtype, copy=True), best.gap.to(dtype, copy=True)
        curves = None
        if self._history and best is self.best:
            stacked = torch.stack(self._history, 1)[..., slice(None) if problem.x.batched else 0]
            curves = {"gap": stacked[0], "value": stacked[1]}
        if problem.x.batched:
            outcome: tuple[Any, Any, Any] = (converged, self.iterations.clone(), reasons)
            return Result(x, y, value, gap, *outcome, tol, curves, **fields)
        outcome = (bool(converged), int(self.iterations), reasons[0])
        return Result(x, y, value[0], gap[0], *outcome, tol, curves, **fields)

    def _take_in(self, method: Method, rows: Tensor, is_start: bool) -> Tensor:
        options, (point, gap, verdict) = self.options, method.inspect()
        now = self._summary(method.problem, point, gap, method.rounding())
        is_everyone = len(rows) == len(self.status)
        at = slice(None) if is_everyone else rows  # a slice copies nothing
        running, is_first = self.status[at] == Status.RUNNING, not hasattr(self, "best")
        if is_first:
            self.best, self.latest = (Best(*(t.clone() for t in vars(now).values())) for _ in "ab")
        else:
            best = self.best if is_everyone else self.best.keep(rows)
            better = running & self._is_better(now, best)
            if self._to_beat is not None:
                better &= now.value <= self._to_beat[at]
            _write(self.best, rows, now, better)
        broken = Status.NON_FINITE if is_start else Status.DIVERGED
        verdict = verdict.masked_fill(~(gap + now.value).isfinite(), broken)
        self.iterations[at] += running
        is_over = (verdict == Status.RUNNING) & (self.iterations[at] >= options.max_iter)
        verdict = verdict.masked_fill(is_over, Status.MAX_ITER)
        self.status[at] = torch.where(running, verdict, self.status[at])
        if options.history or options.callback:
            _write(self.latest, rows, now, running)
        if options.history:
            self._history.append(torch.stack([self.latest.gap, self.latest.value]))
        if options.callback and not is_first:
            shown = self.status.masked_fill(self.latest.gap <= self.latest.tol, Status.CONVERGED)
            if options.callback(self.result(self.latest, shown)):
                self.status[self.status == Status.RUNNING] = Status.CALLBACK
        return gap

    def _summary(
        self, problem: Problem, point: Point, gap: Tensor, rounding: tuple[Tensor, Tensor] | None
    ) -> Best:
        excess, tol = problem.excess(point), self.options.tol
        gaps, rows = rounding or (torch.zeros_like(gap), torch.zeros_like(excess))
        allowed = rows[:, rows.shape[1] - excess.shape[1] :].clamp(min=tol)
        value = problem.value(point)
        return Best(point.x, point.y, value, gap, excess, gaps.clamp(min=tol), allowed)

    def _is_better(self, now: Best, best: Best) -> Tensor:
        """The newest converged point wins. Before that: the least violation, maximum, or gap."""
        better = now.gap < best.gap
        if self.problem.has_losses:
            tied = (now.value - best.value).abs() <= 16 * self.problem.eps * best.value.abs()
            better = torch.where(tied, better, now.value < best.value)
        if now.excess.shape[1]:
            ours, theirs = now.unmet(), best.unmet()
            better = torch.where(ours == theirs, better, ours < theirs)
        return (now.gap <= now.tol) | (better & (best.gap > best.tol) & (now.gap < math.inf))


def _write(target: Best, rows: Tensor, source: Best, mask: Tensor) -> None:
    chosen = mask.nonzero()[:, 0]
    for name, tensor in vars(target).items() if len(chosen) else ():
        values = getattr(source, name)
        if len(chosen) == len(tensor):
            tensor.copy_(values)
        else:
            tensor[rows[chosen]] = values[chosen]


def _progress_bar(options: Options) -> Any:
    if not options.progress:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(total=options.max_iter)
