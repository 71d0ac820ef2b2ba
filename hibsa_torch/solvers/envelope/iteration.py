"""HiBSA for any f and any prox: quasi-Newton descent on the envelope, and a centre that follows y.

docs/solver-method.md gives the reasons for the rules.
"""

import torch
from torch import Tensor

from ..driver import Method, Status
from ..problem.functions import Point, Problem
from ..rows import choose, norm
from ..scales import first_scales
from ..stopping import RUNAWAY, Stopping
from .envelopes import ConcaveEnvelope, Envelope, JacobianEnvelope, LossEnvelope
from .metrics import DenseMetric, LimitedMemory
from .search import Search

# Up to these sizes, matrices cost less than the iterations they save.
DENSE_VARIABLES_ALONE, DENSE_VARIABLES_IN_BATCH, DENSE_LOSSES = 300, 100, 1000
# Iterations are cheap, and learning a kink takes many without progress.
PATIENCE = 40
# A stage of at most this many steps was easy.
EASY_STAGE = 6
# gamma falls gently after a slow stage. It falls fast if the pull changed by less than the last
# share, since it is then far too large, and rises as fast after so many idle iterations.
GENTLY, FAST, UNMOVED, NOISY_AFTER = 3.0, 10.0, 0.01, 12
# y's move is lost in rounding below this share of y.
LOST_MOVE = 1e-13
# A stuck instance tries a gradient step that would gain this share of the value.
FRESH_GAIN = 1e-2
# Each restart divides gamma by this.
MOST_RESTARTS, RESTART_FACTOR = 4, 100.0
TINY = 1e-100


class AdaptiveIteration(Method):
    """A stage is the run of iterations between two moves of the centre."""

    def __init__(self, problem: Problem, tol: float, relative: bool, matrices: bool = True) -> None:
        self.problem = problem
        start = problem.evaluate(problem.x.start(), problem.y.start())
        self.scale, gamma, length = first_scales(problem, start)
        limit = DENSE_VARIABLES_IN_BATCH if problem.x.batched else DENSE_VARIABLES_ALONE
        dense = matrices and problem.x.size <= limit and problem.x.is_differentiable(start.x)
        self.envelope = _envelope(problem, start, gamma, dense)
        self.point = self.envelope.at(problem, start.x, start.y)
        self.here = self.envelope.sample(problem, self.point)
        metric = (DenseMetric if dense else LimitedMemory)(problem.x.size, length)
        self.search = Search(metric, self.here)
        self.stopping = Stopping(tol, relative, self.scale, PATIENCE)
        gamma = torch.maximum(gamma, self.envelope.gamma)
        self.start, self.first_gamma, self.first_length = start, gamma, length
        self.least_gamma = gamma
        self.restarts = torch.zeros_like(gamma)
        self.last_pull = torch.full_like(gamma, torch.inf)
        # The iterations of this stage. One rejected step is enough to make it no easy stage.
        self.effort = torch.zeros_like(gamma)
        self.stale = torch.zeros_like(gamma, dtype=torch.bool)  # the point predates the centre

    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        self.direction, point = self.envelope.plan(self.problem, self.point, self.search.metric)
        self.next_y = point.y
        x_gap, self.y_gap = self.problem.residuals(point)
        status = self.stopping.status(point, x_gap, self.y_gap, self.direction.decrease())
        status = status.masked_fill(self._is_running_away(), Status.DIVERGED)
        return point, torch.hypot(x_gap, self.y_gap), status

    def advance(self) -> None:
        problem, envelope, point, here = self.problem, self.envelope, self.point, self.here
        x = choose(self.stale, point.x, self.search.propose(problem.x, here, self.direction))
        tried = envelope.at(problem, x, point.y)
        trial = envelope.sample(problem, tried)
        change = envelope.unmodelled_change(point, tried, self.next_y)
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
            slope = norm(self.direction.reduced).clamp(min=TINY)
            self.search.forget(stuck, FRESH_GAIN * size / slope**2)
        if not problem.has_bounded_y:
            self._restart(self._is_running_away() & (self.restarts < MOST_RESTARTS))

    def _is_running_away(self) -> Tensor:
        return self.here.value < -RUNAWAY * self.scale

    def _restart(self, mask: Tensor) -> None:
        """With y unbounded and f not convex in x, phi has a floor only if gamma is small."""
        if not mask.any():
            return
        envelope = self.envelope
        self.restarts = self.restarts + mask
        self.first_gamma = torch.where(mask, envelope.gamma / RESTART_FACTOR, self.first_gamma)
        envelope.gamma = torch.where(mask, self.first_gamma, envelope.gamma)
        envelope.center = choose(mask, self.start.y, envelope.center)
        again = envelope.at(self.problem, self.start.x, self.start.y)
        self.point = again.where(mask, self.point)
        self.here = envelope.sample(self.problem, again).where(mask, self.here)
        self.search.forget(mask, self.first_length)
        self.stopping.note_progress(mask)

    def _recenter(self, accepted: Tensor) -> None:
        """Let the centre jump to y once x has little left to gain for the present centre."""
        envelope = self.envelope
        y, accepted = self._best_y(accepted)
        distance = norm(y - envelope.center)
        pull = envelope.gamma * distance
        little = envelope.recenter_share * pull * distance
        ended = accepted & (distance > 0) & (self.direction.decrease() <= little)
        factor, unmoved = self._gamma_factor(ended, y, pull)
        due = ended | (factor != 1)
        self.stale = due & (not envelope.knows_all_y)
        if not due.any():
            return
        envelope.center = choose(due, y, envelope.center)
        envelope.gamma = torch.maximum(envelope.gamma * factor, TINY * self.first_gamma)
        self.stopping.note_progress(unmoved & (envelope.gamma < self.least_gamma))
        self.least_gamma = torch.minimum(self.least_gamma, envelope.gamma)
        self.last_pull = torch.where(due, pull, self.last_pull)
        self.effort = self.effort.masked_fill(due, 0)
        if envelope.knows_all_y:
            self.point = envelope.refreshed(self.problem, self.point)
            self.here = envelope.sample(self.problem, self.point)

    def _best_y(self, accepted: Tensor) -> tuple[Tensor, Tensor]:
        """Return the y for the centre to jump to, and who may jump."""
        foreseen = self.envelope.forecast(self.direction)
        if foreseen is None:
            return self.point.y, accepted
        y = choose(foreseen & (self.search.share == 1), self.next_y, self.point.y)
        return y, accepted & foreseen

    def _gamma_factor(self, ended: Tensor, y: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """Return the factor on gamma, and for whom it is far too large."""
        gamma = self.envelope.gamma
        needed = torch.where(self.effort <= EASY_STAGE, *self.envelope.slow_stage)
        slow = ended & (pull > needed * self.last_pull) & (pull > self.stopping.y_tol)
        # A gamma from a far start can be so large that y's move rounds to nothing.
        notable = self.y_gap > self.problem.eps**0.5 * norm(self.point.y_gradient).clamp(max=1)
        frozen = notable & (self.y_gap < LOST_MOVE * gamma * norm(y))
        unmoved = frozen | ((pull / self.last_pull - 1).abs() < UNMOVED)
        factor = torch.where(slow | frozen, torch.where(unmoved, 1 / FAST, 1 / GENTLY), 1.0)
        # Rounding in y grows as 1 / gamma, and may be all that keeps x from settling.
        noisy = ((self.stopping.idle + 1) % NOISY_AFTER == 0) & (gamma < self.first_gamma)
        return factor.masked_fill(noisy, FAST), unmoved


def _envelope(problem: Problem, start: Point, gamma: Tensor, dense: bool) -> Envelope:
    small = dense and problem.y.size <= DENSE_LOSSES
    if small and problem.y.is_differentiable(start.y) and problem.is_linear_in_y():
        # It sees the kinks ahead, so it can start with sharper ones.
        return JacobianEnvelope(start.y, gamma / FAST if problem.has_losses else gamma)
    if problem.has_losses:  # the kinks must be learned, which is quicker while they are soft
        return LossEnvelope(start.y, FAST * gamma)
    return ConcaveEnvelope(start.y, gamma)
