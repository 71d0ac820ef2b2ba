"""HiBSA without step sizes: quasi-Newton descent on the envelope, and a centre that follows y.

docs/solver-method.md gives the reasons for the rules.
"""

import torch
from torch import Tensor

from .driver import Method, Status
from .envelope import ConcaveEnvelope, Envelope, JacobianEnvelope, LossEnvelope, with_y
from .metrics import DenseMetric, LimitedMemory
from .newton import newton_direction
from .problem import MinimaxProblem, Point, Problem
from .rows import choose, norm
from .scales import first_scales
from .search import Search
from .stopping import PATIENCE, Stopping

# Up to these sizes, matrices cost less than the iterations they save.
DENSE_VARIABLES_ALONE, DENSE_VARIABLES_IN_BATCH, DENSE_LOSSES = 300, 100, 1000

EASY_STAGE = 6
MOST_RESTARTS = 4


class AdaptiveIteration(Method):
    """A stage is the run of iterations between two moves of the centre."""

    def __init__(self, problem: Problem, tol: float, relative: bool) -> None:
        self.problem = problem
        start = problem.evaluate(problem.x.start(), problem.y.start())
        self.scale, gamma, length = first_scales(problem, start)
        limit = DENSE_VARIABLES_IN_BATCH if problem.x.batched else DENSE_VARIABLES_ALONE
        dense = problem.x.size <= limit and problem.x.is_differentiable(start.x)
        self.envelope = _envelope(problem, start, gamma, dense)
        self.point = self.envelope.at(problem, start.x, start.y)
        self.here = self.envelope.sample(problem, self.point)
        metric = (DenseMetric if dense else LimitedMemory)(problem.x.size, length)
        self.search = Search(metric, self.here)
        self.stopping = Stopping(tol, relative, self.scale)
        gamma = torch.maximum(gamma, self.envelope.gamma)
        self.start, self.first_gamma, self.first_length = start, gamma, length
        self.least_gamma = gamma
        self.restarts = torch.zeros_like(gamma)
        self.last_pull = torch.full_like(gamma, torch.inf)
        # The iterations of this stage. One rejected step is enough to make it no easy stage.
        self.effort = torch.zeros_like(gamma)
        self.stale = torch.zeros_like(gamma, dtype=torch.bool)  # the point predates the centre

    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        point = self._plan_step()
        x_gap, self.y_gap = self.problem.residuals(point)
        status = self.stopping.status(point, x_gap, self.y_gap, self.direction.decrease())
        status = status.masked_fill(self._is_running_away(), Status.DIVERGED)
        return point, torch.hypot(x_gap, self.y_gap), status

    def advance(self) -> None:
        problem, envelope, point, here = self.problem, self.envelope, self.point, self.here
        x = choose(self.stale, point.x, self.search.propose(problem.x, here, self.direction))
        tried = envelope.at(problem, x, point.y)
        trial = envelope.sample(problem, tried)
        change = None
        if isinstance(envelope, JacobianEnvelope):  # it has the rest of the curvature already
            change = with_y(tried, self.next_y).x_gradient - with_y(point, self.next_y).x_gradient
        unseen = envelope.unseen_rise(problem, point, tried)
        accepted, gained = self.search.judge(
            problem.x, here, self.direction, trial, ~self.stale, unseen_rise=unseen, change=change
        )
        self.point = tried.where(accepted | self.stale, point)
        self.here = trial.where(accepted | self.stale, here)
        self.stopping.note_progress(gained)
        self.effort = self.effort + torch.where(accepted, 1, EASY_STAGE)
        self._recenter(accepted)
        stuck = self.stopping.idle == PATIENCE // 2 + 1
        if stuck.any():  # perhaps on curvature learned far away: try a fresh, short step
            size = self.point.f.abs() + self.stopping.least_size
            self.search.forget(
                stuck, 1e-2 * size / norm(self.direction.reduced).clamp(min=1e-100) ** 2
            )
        if not isinstance(problem, MinimaxProblem):
            self._restart(self._is_running_away() & (self.restarts < MOST_RESTARTS))

    def _is_running_away(self) -> Tensor:
        return self.here.value < -1e20 * self.scale

    def _restart(self, mask: Tensor) -> None:
        """With y unbounded and f not convex in x, phi has a floor only if gamma is small."""
        if not mask.any():
            return
        envelope = self.envelope
        self.restarts = self.restarts + mask
        self.first_gamma = torch.where(mask, envelope.gamma / 100, self.first_gamma)
        envelope.gamma = torch.where(mask, self.first_gamma, envelope.gamma)
        envelope.center = choose(mask, self.start.y, envelope.center)
        again = envelope.at(self.problem, self.start.x, self.start.y)
        self.point = again.where(mask, self.point)
        self.here = envelope.sample(self.problem, again).where(mask, self.here)
        self.search.forget(mask, self.first_length)
        self.stopping.note_progress(mask)

    def _plan_step(self) -> Point:
        """Choose the direction, and return the point with the best y known for the present x."""
        problem, point, metric = self.problem, self.point, self.search.metric
        if isinstance(self.envelope, JacobianEnvelope):
            assert isinstance(metric, DenseMetric)
            assert point.coupling is not None
            metric.weigh_by(point.coupling)
            model = self.envelope.model(problem, point, metric.with_beta())
            self.direction = newton_direction(problem.x, point.x, model)
            # The y that the step leads to is free of the rounding that 1 / gamma magnifies.
            point = with_y(point, model.response(self.direction.move))
        else:
            self.direction = metric.direction(problem.x, point.x, point.x_gradient)
        self.next_y = point.y
        return point

    def _recenter(self, accepted: Tensor) -> None:
        """Let the centre jump to y once x has little left to gain for the present centre."""
        envelope = self.envelope
        modelled = isinstance(envelope, JacobianEnvelope)
        y = self.point.y
        if modelled and self.direction.straight is not None:
            solved = self.direction.straight  # else the model's forecast is not to be trusted
            accepted = accepted & (solved | (self.effort > 10 * EASY_STAGE))
            y = choose(solved & (self.search.share == 1), self.next_y, y)
        distance = norm(y - envelope.center)
        pull = envelope.gamma * distance
        little = envelope.recenter_share * pull * distance
        due = accepted & (distance > 0) & (self.direction.decrease() <= little)
        # gamma falls when a stage gained too little, or when it was easy and gamma has room.
        needed = torch.where(self.effort <= EASY_STAGE, 0.01, 0.8) if modelled else 0.5
        slow = due & (pull > needed * self.last_pull) & (pull > self.stopping.y_tol)
        # Rounding in y grows as 1 / gamma, and may be all that keeps x from settling.
        noisy = (self.stopping.idle % 12 == 11) & (envelope.gamma < self.first_gamma)
        # A gamma from a far start can be so large that y's move rounds to nothing.
        notable = self.y_gap > self.problem.eps**0.5 * norm(self.point.y_gradient).clamp(max=1)
        frozen = notable & (self.y_gap < 1e-13 * envelope.gamma * norm(y))
        slow |= frozen
        due |= noisy | frozen
        self.stale = torch.zeros_like(due) if modelled else due
        if not due.any():
            return
        unmoved = frozen | ((pull / self.last_pull - 1).abs() < 0.01)  # gamma is far too large
        factor = torch.where(noisy, 10.0, torch.where(slow, torch.where(unmoved, 0.1, 1 / 3), 1.0))
        envelope.center = choose(due, y, envelope.center)
        envelope.gamma = torch.maximum(envelope.gamma * factor, 1e-100 * self.first_gamma)
        self.stopping.note_progress(unmoved & (envelope.gamma < self.least_gamma))
        self.least_gamma = torch.minimum(self.least_gamma, envelope.gamma)
        self.last_pull = torch.where(due, pull, self.last_pull)
        self.effort = self.effort.masked_fill(due, 0)
        if isinstance(envelope, JacobianEnvelope):
            self.point = envelope.refreshed(self.problem, self.point)
            self.here = envelope.sample(self.problem, self.point)


def _envelope(problem: Problem, start: Point, gamma: Tensor, dense: bool) -> Envelope:
    losses = isinstance(problem, MinimaxProblem)
    small = dense and problem.y.size <= DENSE_LOSSES
    if small and problem.y.is_differentiable(start.y) and problem.is_linear_in_y(start):
        # It sees the kinks ahead, so it can start with sharper ones.
        return JacobianEnvelope(start.y, gamma / 10 if losses else gamma)
    # Without a Jacobian the kinks must be learned, which is quicker while they are soft.
    return LossEnvelope(start.y, 10 * gamma) if losses else ConcaveEnvelope(start.y, gamma)
