"""Exact second derivatives in place of learned ones, where they are cheap and can be trusted."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..problem.functions import Problem
from ..rows import Rows, choose, dot, times
from .composite import Composite
from .curvature import Curvature, Given

# A Hessian takes a pass for each variable, and a Jacobian about one for each row plus a few. The
# Hessian saves iterations enough to pay for this many Jacobians.
JACOBIANS_FOR_A_HESSIAN, OTHER_PASSES, MOST_VARIABLES, MOST_ENTRIES = 10, 4, 500, 2**24
# It is trusted if it shows at least this share of the curvature that the last step met. Less means
# that autograd misses a part, or that the step is too long for it.
SEEN_SHARE = 0.25
# Rounding makes a semidefinite matrix indefinite by less than this share of its diagonal.
LIFT = 1e-10
# After so many Hessians in a row that served no instance, only every so manyth is tried.
PATIENCE = 4


class Hessians(Rows):
    """`matrix` is the latest, and `usable` says for which instances."""

    def __init__(self, problem: Problem, rows: int) -> None:
        size, instances = problem.x.size, problem.x.instances
        most = min(MOST_VARIABLES, JACOBIANS_FOR_A_HESSIAN * (rows + OTHER_PASSES))
        self.is_affordable = size <= most and len(instances) * size**2 <= MOST_ENTRIES
        self.usable, self.failures = torch.zeros_like(instances, dtype=torch.bool), 0
        self.matrix: Tensor | None = None

    def update(self, problem: Problem, view: Composite, x: Tensor, y: Tensor) -> None:
        self.failures += 1
        is_due = self.is_affordable and (self.failures <= PATIENCE or self.failures % PATIENCE == 0)
        self.matrix = view.hessian(problem, x, y) if is_due else None
        self.usable = self.usable & False
        if self.matrix is not None:
            diagonal = self.matrix.diagonal(0, 1, 2)
            lift = max(LIFT, 10 * problem.eps) * (diagonal.abs() + LIFT * diagonal.amax(1, True))
            self.matrix = (self.matrix + self.matrix.mT) / 2 + torch.diag_embed(lift)
            self.usable = torch.linalg.cholesky_ex(self.matrix).info == 0

    def bend(self, move: Tensor) -> Tensor:
        """Return move' H move where H is usable, and else zero."""
        if self.matrix is None:
            return torch.zeros_like(move[:, 0])
        return torch.where(self.usable, dot(move, times(self.matrix, move)), 0)

    def confirm(self, move: Tensor, change: Tensor) -> None:
        """Take in how the last move changed the gradient."""
        self.usable = self.usable & (self.bend(move) >= SEEN_SHARE * dot(move, change))

    def or_else(self, learned: Curvature) -> Curvature:
        usable = int(self.usable.sum())
        if not usable or self.matrix is None:
            return learned
        self.failures, exact = 0, pad(self.matrix, (0, 1, 0, 1))
        return Given(exact if usable == len(exact) else choose(self.usable, exact, learned.dense()))
