"""Trying a cheap method first, where the sure one is costly."""

from collections.abc import Callable

from torch import Tensor

from .driver import Method, Status
from .problem.functions import Point, Problem


class Relay(Method):
    """Runs `first` for some iterations. Instances that it has not solved start again with `second`.

    If those iterations cost as much as `second` does, the two together never cost more than twice
    the better one.
    """

    def __init__(self, first: Method, iterations: int, second: Callable[[Problem], Method]) -> None:
        self.method, self.problem = first, first.problem
        self.iterations_left = iterations
        self.second: Callable[[Problem], Method] | None = second

    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        point, gap, status = self.method.inspect()
        if self.second is None:
            return point, gap, status
        if (status != Status.RUNNING).all():
            self.iterations_left = 0
        return point, gap, status.masked_fill(status != Status.CONVERGED, Status.RUNNING)

    def rounding(self) -> tuple[Tensor, Tensor] | None:
        return self.method.rounding()

    def advance(self) -> None:
        if self.second is None or self.iterations_left > 0:
            self.iterations_left -= 1
            self.method.advance()
        else:
            self.method, self.second = self.second(self.problem), None
