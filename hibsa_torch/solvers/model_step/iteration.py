"""HiBSA for f linear in y: each step minimises a model that keeps the exact maximum over y.

docs/solver-method.md gives the reasons for the rules.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..driver import Method, Status
from ..problem.functions import Point, Problem
from ..rows import choose, dot, norm, times
from ..scales import first_positive
from ..stopping import PROGRESS, RUNAWAY, Stopping
from .arc import Arc, search_arc
from .composite import Composite, Linearized
from .curvature import curvature_for
from .hessians import Hessians
from .interior import Effort, Model, Solution, solve_model
from .rounding import gap_of_rounding, row_rounding
from .units import measure

# Each iteration does much, so few without progress show that rounding has taken over.
PATIENCE = 12
# The model is solved to this share of its worth, and further where it is the problem itself.
INEXACT, EXACT, LEAST_GAP = 1e-5, 1e-14, 1e-19
# A start nearer to the last solution than this jams if the active rows have changed.
WARMEST = 1e-4
# An exact model's solution may be many units away, and the barrier grows far slower than it falls.
COLDEST = 100.0
# These keep the model bounded and its systems solvable, and are far too small to slow it down.
LEAST_BETA, Y_RIDGE, LEVEL_RIDGE, NARROWEST = 1e-14, 1e-12, 1e-9, 1e-13
# The pull on the multipliers, in their natural units and for a step as large as the objective.
PULL, LEAST_PULL = 1e-5, 1e-10
# Multipliers may be this many times their natural size. The limit rises while one is held at it.
FIRST_STRICTNESS, MOST_STRICTNESS, HELD = 1e5, 1e11, 0.9
# A multiplier this many times its first natural size shows a constraint that cannot be met, or has
# no finite multiplier. If that lasts while it is met, it gets the second share of its size.
# Towards a cusp, x gains only a third of the way in each iteration, so the wait is long.
STRAINED, LEEWAY, LEEWAY_PATIENCE = 1e3, 1e-8, 24
# A violation must cost more than its multiplier for the step to lower the merit.
PRICE_FACTOR = 1.5
# Steps count as progress while together they gain this share of what they gain one by one.
NET_FALL = 0.1
# A step that was cut to less than this raises beta, and a whole one divides it by this.
SHORT_STEP, BETA_RELIEF = 0.2, 5.0
# Sums in float64 lose more than one rounding.
LEAST_NOISE = 2e-14
# Terms that cancel inside the user's function show only in a search that fails. It is put down to
# rounding up to this many roundings of the first value.
MOST_HIDDEN_NOISE = 100
# One step's fall in the gap is believed down to this share.
LEAST_FALL = 1e-3
# After so many idle iterations, a gap may be put down to rounding.
ROUNDING_PATIENCE = 5


class ModelIteration(Method):
    def __init__(self, problem: Problem, tol: float, relative: bool) -> None:
        self.problem, self.view = problem, (view := Composite(problem))
        self.here = view.linearize(problem, problem.x.start())
        self.y = pad(problem.y.start(), (0, view.low.shape[1] - view.own))
        self.move = torch.zeros_like(self.here.x)
        self.units = units = measure(view, self.here, self.move, self.y, None)
        self.first_units, self.futile = units, torch.zeros_like(units.value)
        self.least_violation = self.least_objective = torch.full_like(units.value, torch.inf)
        self.prices = torch.zeros_like(self.y)
        self.first_value = self.worth = units.value
        self.hessians = Hessians(problem, view.own)
        self.is_linear, self.is_exact = self._looks_linear_or_quadratic()
        length = self._first_length().masked_fill(self.is_linear, 1e200)
        self.curvature = curvature_for(length, units.columns)
        self.beta, self.hidden_noise = torch.zeros_like(length), torch.zeros_like(length)
        self.strictness = torch.full_like(length, FIRST_STRICTNESS)
        self.is_held, self.last_gap = torch.zeros_like(self.is_linear), torch.zeros_like(length)
        self.stopping = Stopping(tol, relative, units.value, PATIENCE)
        self.lowest_base, self.lowest_values = self.here.base, self.here.values
        self.most_prices = self.prices
        self.falls = torch.zeros_like(length)
        self.circles = length < 0

    @torch.inference_mode()  # which makes small ops a fifth cheaper
    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        point = self.view.point(self.here, self.y)
        x_gap, y_gap = self.problem.residuals(point)
        gap = torch.hypot(x_gap, y_gap)
        # The next step gains less than the last one, about as the square of the gap has fallen.
        fall = (gap / self.last_gap).nan_to_num(1).clamp(LEAST_FALL, 1)
        decrease, self.last_gap = (self.worth * fall.square() - self._noise()).relu(), gap
        status = self.stopping.status(point, x_gap, y_gap, decrease)
        self._rounding = torch.zeros_like(gap)
        objective = self.here.base + self.view.level(self.here.values)
        if not self.view.has_constraints:
            self.least_objective = self.least_objective.minimum(objective)
        # Where terms are large, the gap stops falling above any fixed tolerance.
        if self.stopping.relative and (stuck := self.stopping.idle >= ROUNDING_PATIENCE).any():
            tol = self.stopping.tol
            stiffness = self.curvature.diagonal()
            share = self.problem.eps**0.5
            stuck &= (gap > tol) & (self.worth <= share * self.units.value)
            stuck &= objective <= self.least_objective + share * objective.abs()
            excused = gap_of_rounding(self.problem, self.view, self.here, self.y, stiffness, tol)
            self._rounding = excused * stuck
            status = status.masked_fill(self._rounding > gap, Status.CONVERGED)
        status = status.masked_fill(objective < -RUNAWAY * self.first_value, Status.DIVERGED)
        return point, gap, status

    def rounding(self) -> tuple[Tensor, Tensor] | None:
        if not self.stopping.relative:
            return None
        if not self.view.has_constraints:
            return self._rounding, self.y[:, :0]
        return self._rounding, row_rounding(self.problem, self.here)[:, : self.view.own]

    @torch.inference_mode()
    def advance(self) -> None:
        view, here = self.view, self.here
        if self.stopping.iteration > 1 and not self.is_linear.all():
            self.hessians.update(self.problem, view, here.x, self.y)
            self.hessians.confirm(self.move, self.change)
        self.problem.release_graph()
        limits = torch.maximum(self.strictness[:, None] * self.units.multipliers, self.y.abs())
        model = self._model(limits)
        solution = solve_model(model, self._effort(model))
        move, y = model.split(solution.point)
        self.y = self._tidied(y)
        if view.has_constraints:
            self.is_held = self._is_held(limits)
            stricter = (10 * self.strictness).clamp(max=MOST_STRICTNESS)
            self.strictness = torch.where(self.is_held, stricter, self.strictness)
        self.prices = (PRICE_FACTOR * self.y.abs()).minimum(limits)
        arc = self._search(model, solution, move[:, :-1])

        self.here = view.linearize(self.problem, arc.x)
        broken = ~self.here.gradient_at(torch.ones_like(y)).sum(1).isfinite()
        self.here = here.where(broken, self.here) if broken.any() else self.here
        self.move = self.here.x - here.x
        self.units = measure(view, self.here, self.move, self.y, self.units)
        self._learn(here, arc, move[:, :-1], broken)

    def _search(self, model: Model, solution: Solution, move: Tensor) -> Arc:
        view, here = self.view, self.here
        start = view.merit(here.base, here.values, self.prices)
        foreseen = here.values + times(here.jacobian, move)
        gain = start - view.merit(here.base + dot(here.gradient, move), foreseen, self.prices)

        def trial(aim: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            side = self.problem.x
            x = side.rounded(side.prox(choose(aim.sum(1).isfinite(), aim, here.x), 0 * start))
            base, values = view.evaluate(self.problem, x)
            rise = view.merit(base, values, self.prices) - start
            if self.problem.is_fenced:
                fence = self.first_units.rows.maximum(view.violations(here.values))
                rise = rise.masked_fill((view.violations(values) > fence).any(1), torch.inf)
            return x, rise, values

        def correction(x: Tensor, values: Tensor) -> Tensor:
            """Return how the step would change if the rows were bent as they were found to be."""
            bend = values - here.values - times(here.jacobian, x - here.x)
            return model.factor(solution.stiffness)(0 * model.gradient, bend)[0][:, :-1]

        return search_arc(here.x, move, gain, self._noise(), trial, correction)

    def _learn(self, before: Linearized, arc: Arc, planned: Tensor, broken: Tensor) -> None:
        noise, moved = self._noise(), self.move.any(1)
        if self.is_exact.any():
            self._check_exactness(before, arc, planned, noise)
        self.worth = arc.gain.abs().masked_fill(self.is_exact, 0)
        is_falling = moved & (arc.rise < -noise) & ~self._is_straining_in_vain()
        self.stopping.note_progress(is_falling & ~self._is_circling(arc.rise))
        most = MOST_HIDDEN_NOISE * self.problem.eps * self.first_value
        rounding = torch.where(arc.miss <= most, 2 * arc.miss, 0)
        self.hidden_noise = rounding.maximum(self.hidden_noise / 2)
        self.change = self.here.gradient_at(self.y) - before.gradient_at(self.y)
        self.curvature.learn(moved & ~self.is_linear, self.move, self.change)
        share = arc.share.masked_fill(rounding > 0, 1).masked_fill(broken, SHORT_STEP / 2)
        self.beta = self._adapted_beta(arc, share, planned)
        # Curvature from far away can block all progress.
        afresh = self.stopping.idle == PATIENCE // 2
        if afresh.any():
            self.curvature.reset(afresh & ~self.is_linear, self._first_length(), self.units.columns)
            self.beta = self.beta.masked_fill(afresh, 0)

    def _check_exactness(
        self, before: Linearized, arc: Arc, planned: Tensor, noise: Tensor
    ) -> None:
        """A model stays the problem itself while each whole step turns out as foreseen."""
        surprise = (arc.rise + arc.gain - self.hessians.bend(planned) / 2).abs()
        self.is_exact &= (arc.share == 1) & (surprise <= 100 * noise + 1e-9 * arc.gain)
        bends = self.here.values - before.values - times(before.jacobian, self.move)
        sizes = before.values.abs() + times(before.jacobian.abs(), before.x.abs() + self.move.abs())
        is_flat = bends.abs() <= 100 * self.problem.eps * sizes
        self.is_exact &= (is_flat | self.view.is_unpriced).all(1)
        self.is_linear &= self.is_exact

    def _adapted_beta(self, arc: Arc, share: Tensor, planned: Tensor) -> Tensor:
        """Return a beta that would have made the step as short as the search did."""
        relieved = torch.where(share == 1, self.beta / BETA_RELIEF, self.beta)
        if not (is_short := share < SHORT_STEP).any():
            return relieved
        needed = SHORT_STEP * arc.gain / (share * dot(planned, self.units.columns * planned))
        return torch.where(is_short, torch.maximum(self.beta, needed.nan_to_num(0, 0, 0)), relieved)

    def _model(self, limits: Tensor) -> Model:
        """The last variable is the change in the losses' level, and their multipliers sum to 1."""
        view, here, units = self.view, self.here, self.units
        level = view.level(here.values)[:, None] * view.is_loss
        jacobian = torch.cat([here.jacobian, -view.is_loss[..., None].to(level)], 2)
        gradient = pad(here.gradient, (0, 1), value=float(view.losses.stop > 0))
        extra = torch.maximum(self.beta, LEAST_BETA / units.value)[:, None] * units.columns
        low, high = view.box(limits)
        low = torch.cat([pad(view.x_low - here.x, (0, 1), value=-torch.inf), low], 1)
        high = torch.cat([pad(view.x_high - here.x, (0, 1), value=torch.inf), high], 1)
        steps = units.value[:, None] * units.columns.rsqrt()
        width = NARROWEST * torch.cat([pad(steps, (0, 1)), units.multipliers], 1)
        high = torch.maximum(high, low + width + NARROWEST * low.abs().nan_to_num(posinf=0))
        curvature = self.hessians.or_else(self.curvature)
        softness = times(here.jacobian.square(), 1 / (curvature.diagonal() + extra))
        own = units.rows / units.multipliers
        y_ridge = Y_RIDGE * torch.where(softness > 0, torch.minimum(softness, own), own)
        ridge = torch.cat([0 * extra, LEVEL_RIDGE / units.value[:, None], y_ridge], 1)
        pull = self._pull(own) if view.has_constraints else torch.zeros_like(own)
        values = torch.addcmul(view.relaxed(here.values) - level, pull, self.y)
        extra = pad(extra, (0, 1))
        return Model(gradient, curvature, extra, pull, values, jacobian, low, high, ridge)

    def _pull(self, unit: Tensor) -> Tensor:
        """Return a fading pull to the last multipliers.

        Where constraints repeat each other their multipliers are not unique, and the barrier would
        drive them to their limits.
        """
        strength = PULL * (self.worth / self.units.value).clamp(max=1)
        strength = strength.masked_fill(self.is_exact, LEAST_PULL * (self.stopping.iteration > 1))
        # In float32 they also contradict each other by a rounding, which no multiplier can mend.
        least = self.problem.eps * (self.problem.eps > LEAST_PULL)
        strength = strength.masked_fill(self.is_linear, 0).clamp(min=least)
        return strength[:, None] * unit * self.view.is_constraint

    def _effort(self, model: Model) -> Effort:
        units, first = self.units, self.stopping.iteration == 1
        warmth = (self.worth / units.value).sqrt().clamp(WARMEST, 1)
        warmth = warmth.masked_fill(self.is_exact, COLDEST)[:, None]  # its worth says nothing
        force = torch.cat([pad(units.columns.sqrt(), (0, 1), value=1.0), units.rows], 1)
        y = self.y.masked_fill(self.view.is_loss, 0) if first else self.y
        guess = torch.cat([torch.zeros_like(model.gradient), y], 1)
        product = warmth[:, 0].square() * units.value / self.y.shape[1]
        share = torch.full_like(product, INEXACT).masked_fill(self.is_exact, EXACT)
        return Effort(guess, product, warmth * force, share, LEAST_GAP * units.value)

    def _tidied(self, y: Tensor) -> Tensor:
        y = choose(y.sum(1).isfinite(), y.clamp(self.view.low, self.view.high), self.y)
        weights = y[:, self.view.losses]
        weights /= weights.sum(1, keepdim=True)
        return y

    def _is_straining_in_vain(self) -> Tensor:
        """Give strained constraints some leeway, and return whose violation has not fallen."""
        if not self.view.has_constraints:
            return self.is_held
        first, violation = self.first_units, self.view.violations(self.here.values).amax(1)
        strained = self.y.abs() > STRAINED * first.multipliers
        self.futile = self.futile + (strained.any(1) & (violation <= self.stopping.tol))
        leeway = (LEEWAY * first.rows).clamp(max=self.stopping.tol / 10)
        excused = strained & ~self.view.is_loss & (self.futile > LEEWAY_PATIENCE)[:, None]
        self.view.leeway = torch.where(excused, leeway, self.view.leeway)
        has_fallen = violation < PROGRESS * self.least_violation
        self.least_violation = torch.where(has_fallen, violation, self.least_violation)
        return (strained.any(1) | self.is_held) & ~has_fallen & (violation > self.stopping.tol)

    def _is_circling(self, rise: Tensor) -> Tensor:
        """Under noise each step can fall at its own prices, while together they get nowhere."""
        self.falls, self.most_prices = self.falls - rise, self.most_prices.maximum(self.prices)
        if self.view.has_constraints and self.stopping.iteration % PATIENCE == 0:
            here, (base, values) = self.here, (self.lowest_base, self.lowest_values)
            now = self.view.merit(here.base, here.values, self.most_prices)
            fall = self.view.merit(base, values, self.most_prices) - now
            self.circles = (fall < NET_FALL * self.falls) & (self.stopping.iteration > PATIENCE)
            self.lowest_base = torch.where(self.circles & (fall < 0), base, here.base)
            self.lowest_values = choose(self.circles & (fall < 0), values, here.values)
            self.falls, self.most_prices = torch.zeros_like(rise), self.prices
        return self.circles

    def _is_held(self, limits: Tensor) -> Tensor:
        """Whether the linearised constraints could not be met at any allowed price."""
        violated = self.view.violations(self.here.values) > self.problem.eps * self.units.rows
        return (violated & (self.y.abs() > HELD * limits)).any(1)

    def _noise(self) -> Tensor:
        sizes = self.units.value
        if self.view.loss_count < self.y.shape[1]:
            sizes = sizes + dot(self.prices, self.units.rows * ~self.view.is_loss)
        return torch.maximum(max(self.problem.eps, LEAST_NOISE) * sizes, self.hidden_noise)

    def _first_length(self) -> Tensor:
        """Return a step length that moves x by at most its size, and the objective by its own."""
        slope, value = self.units.columns.sum(1).sqrt(), self.units.value
        reach = torch.minimum(value / slope, first_positive(norm(self.here.x), value / slope))
        return reach / slope

    def _looks_linear_or_quadratic(self) -> tuple[Tensor, Tensor]:
        """Whether the problem is linear, and whether the model is the problem itself.

        This tries one point nearby. A wrong guess costs only a poor first step.
        """
        here, side, units, view = self.here, self.problem.x, self.units, self.view
        wobble = torch.arange(1, side.size + 1).to(here.x).sin()
        nudge = 0.1 * wobble * units.value[:, None] * (side.size * units.columns).rsqrt()
        x = side.rounded(side.prox(here.x + nudge, 0 * units.value))
        base, values = view.evaluate(self.problem, x)
        move, slack = x - here.x, 100 * self.problem.eps
        bends = values - here.values - times(here.jacobian, move)
        is_flat = bends.abs() <= slack * (units.rows + values.abs())
        bend = base - here.base - dot(here.gradient, move)
        is_linear = (bend.abs() <= slack * units.value) & is_flat.all(1) & move.any(1)
        if is_linear.all():
            return is_linear, is_linear.clone()
        self.hessians.update(self.problem, view, here.x, self.y)
        bend = bend + dot(bends, self.y)
        is_sole_loss = view.is_loss & (view.loss_count == 1)
        miss = (bend - self.hessians.bend(move) / 2).abs()
        is_quadratic = (miss <= slack * units.value + 1e-6 * bend) & (is_flat | is_sole_loss).all(1)
        # Far from a solution, and with the first guess of y, only a model that is exact serves.
        self.hessians.usable = self.hessians.usable & is_quadratic & ~is_linear
        return is_linear, is_linear | self.hessians.usable
