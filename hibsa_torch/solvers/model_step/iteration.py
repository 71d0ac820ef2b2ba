"""HiBSA for f linear in y: each step minimises a model that keeps the exact maximum over y.

docs/solver-method.md gives the reasons for the rules.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..driver import Method, Status
from ..problem.functions import Point, Problem
from ..rows import Rows, choose, dot, norm, times
from ..scales import first_positive
from ..stopping import RUNAWAY, Stopping
from .arc import Arc, search_arc
from .composite import Composite, Linearized
from .curvature import curvature_for
from .interior import Effort, Model, Solution, solve_model

# Each iteration does much, so few without progress show that rounding has taken over.
PATIENCE = 12
# The model is solved to this share of its worth, and further where it is the problem itself.
INEXACT, EXACT, LEAST_GAP = 1e-5, 1e-14, 1e-19
# A start nearer to the last solution than this jams if the active rows have changed.
WARMEST = 1e-4
# These keep the model bounded and its systems solvable, and are far too small to slow it down.
LEAST_BETA, Y_RIDGE, LEVEL_RIDGE, NARROWEST = 1e-14, 1e-12, 1e-9, 1e-13
# The pull on the multipliers, in their natural units and for a step as large as the objective.
PULL = 1e-5
# Multipliers may be this many times their natural size. The limit rises while one is held at it.
FIRST_STRICTNESS, MOST_STRICTNESS, HELD = 1e5, 1e11, 0.9
# A constraint's terms may all vanish at a solution, so its size falls by at most this in a step.
ROW_MEMORY = 0.5
# A violation must cost more than its multiplier for the step to lower the merit.
PRICE_FACTOR = 1.5
# A step that was cut to less than this raises beta, and a whole one divides it by this.
SHORT_STEP, BETA_RELIEF = 0.2, 5.0
# Sums in float64 lose more than one rounding.
LEAST_NOISE = 2e-14
# Terms that cancel inside the user's function show only in a search that fails. It is put down to
# rounding up to this many roundings of the first value.
MOST_HIDDEN_NOISE = 100


@dataclass
class Units(Rows):
    """Sizes at the present point, from which every tolerance gets its unit.

    Attributes:
        value: of the terms that make up the objective.
        rows: of each row's terms.
        multipliers: what a row's multiplier would be if the row mattered as much as the objective.
        columns: the mean square of each variable's effect on the rows, in the objective's unit.
    """

    value: Tensor
    rows: Tensor
    multipliers: Tensor
    columns: Tensor


class ModelIteration(Method):
    def __init__(self, problem: Problem, view: Composite, tol: float, relative: bool) -> None:
        self.problem, self.view = problem, view
        self.here = view.linearize(problem, problem.x.start())
        self.y = pad(problem.y.start(), (0, view.low.shape[1] - view.own))
        self.move = torch.zeros_like(self.here.x)
        self.units = units = self._measure(torch.zeros_like(self.y))
        self.prices = torch.zeros_like(self.y)
        self.first_value = self.worth = units.value
        self.is_linear = self._looks_linear()
        length = self._first_length().masked_fill(self.is_linear, 1e200)
        self.curvature = curvature_for(length, units.columns)
        self.beta, self.hidden_noise = torch.zeros_like(length), torch.zeros_like(length)
        self.strictness = torch.full_like(length, FIRST_STRICTNESS)
        self.is_held = torch.zeros_like(self.is_linear)
        self.stopping = Stopping(tol, relative, units.value, PATIENCE)

    def inspect(self) -> tuple[Point, Tensor, Tensor]:
        point = self.view.point(self.here, self.y)
        x_gap, y_gap = self.problem.residuals(point)
        status = self.stopping.status(point, x_gap, y_gap, (self.worth - self._noise()).relu())
        unmet = (self.view.violations(self.here.values) > self.stopping.tol).any(1)
        unmet &= self.strictness > FIRST_STRICTNESS
        status = status.masked_fill((status == Status.STALLED) & unmet, Status.INFEASIBLE)
        objective = self.here.base + self.view.level(self.here.values)
        status = status.masked_fill(objective < -RUNAWAY * self.first_value, Status.DIVERGED)
        return point, torch.hypot(x_gap, y_gap), status

    def advance(self) -> None:
        view, here = self.view, self.here
        limits = torch.maximum(self.strictness[:, None] * self.units.multipliers, self.y.abs())
        model = self._model(limits)
        solution = solve_model(model, self._effort(model))
        move, y = model.split(solution.point)
        self.y = self._tidied(y)
        self.is_held = self._is_held(limits)
        self.prices = (PRICE_FACTOR * self.y.abs()).minimum(limits)
        arc = self._search(model, solution, move[:, :-1])

        self.here = view.linearize(self.problem, arc.x)
        broken = ~self.here.gradient_at(torch.ones_like(y)).sum(1).isfinite()
        self.here = here.where(broken, self.here) if broken.any() else self.here
        self.move = self.here.x - here.x
        self.units = self._measure(ROW_MEMORY * self.units.rows)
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
            return x, view.merit(base, values, self.prices) - start, values

        def correction(x: Tensor, values: Tensor) -> Tensor:
            """Return how the step would change if the rows were bent as they were found to be."""
            bend = values - here.values - times(here.jacobian, x - here.x)
            return model.factor(solution.stiffness)(0 * model.gradient, bend)[0][:, :-1]

        return search_arc(here.x, move, gain, self._noise(), trial, correction)

    def _learn(self, before: Linearized, arc: Arc, planned: Tensor, broken: Tensor) -> None:
        noise, moved = self._noise(), self.move.any(1)
        self.is_linear &= (arc.share == 1) & (
            (arc.rise + arc.gain).abs() <= 100 * noise + 1e-9 * arc.gain
        )
        self.worth = arc.gain.abs().masked_fill(self.is_linear, 0)
        self.stopping.note_progress(moved & (arc.rise < -noise) & ~self.is_held)
        most = MOST_HIDDEN_NOISE * self.problem.eps * self.first_value
        rounding = torch.where(arc.miss <= most, 2 * arc.miss, 0)
        self.hidden_noise = rounding.maximum(self.hidden_noise / 2)
        change = self.here.gradient_at(self.y) - before.gradient_at(self.y)
        self.curvature.learn(moved & ~self.is_linear, self.move, change)
        # Beta would have made the step as short as the search did.
        share = arc.share.masked_fill(rounding > 0, 1).masked_fill(broken, SHORT_STEP / 2)
        needed = SHORT_STEP * arc.gain / (share * dot(planned, self.units.columns * planned))
        raised = torch.maximum(self.beta, needed.nan_to_num(0, 0, 0))
        relieved = torch.where(share == 1, self.beta / BETA_RELIEF, self.beta)
        self.beta = torch.where(share < SHORT_STEP, raised, relieved)
        # Curvature from far away can block all progress.
        afresh = self.stopping.idle == PATIENCE // 2
        if afresh.any():
            self.curvature.reset(afresh & ~self.is_linear, self._first_length(), self.units.columns)
            self.beta = self.beta.masked_fill(afresh, 0)
        stricter = (10 * self.strictness).clamp(max=MOST_STRICTNESS)
        self.strictness = torch.where(self.is_held, stricter, self.strictness)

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
        softness = times(here.jacobian.square(), 1 / (self.curvature.diagonal() + extra))
        own = units.rows / units.multipliers
        y_ridge = Y_RIDGE * torch.where(softness > 0, torch.minimum(softness, own), own)
        ridge = torch.cat([0 * extra, LEVEL_RIDGE / units.value[:, None], y_ridge], 1)
        # Where constraints repeat each other their multipliers are not unique, and the barrier
        # would drive them to their limits. A pull to the last ones, which fades, prevents that.
        is_constraint = ~view.is_loss & (view.low.isinf() | view.high.isinf())
        strength = PULL * (self.worth / units.value).clamp(max=1).masked_fill(self.is_linear, 0)
        pull = strength[:, None] * own * is_constraint
        values = torch.addcmul(here.values - level, pull, self.y)
        extra = pad(extra, (0, 1))
        return Model(gradient, self.curvature, extra, pull, values, jacobian, low, high, ridge)

    def _effort(self, model: Model) -> Effort:
        units, first = self.units, self.stopping.iteration == 1
        warmth = (self.worth / units.value).sqrt().clamp(WARMEST, 1)[:, None]
        force = torch.cat([pad(units.columns.sqrt(), (0, 1), value=1.0), units.rows], 1)
        y = self.y.masked_fill(self.view.is_loss, 0) if first else self.y
        guess = torch.cat([torch.zeros_like(model.gradient), y], 1)
        product = warmth[:, 0].square() * units.value / self.y.shape[1]
        share = torch.full_like(product, INEXACT).masked_fill(self.is_linear, EXACT)
        return Effort(guess, product, warmth * force, share, LEAST_GAP * units.value)

    def _tidied(self, y: Tensor) -> Tensor:
        y = choose(y.sum(1).isfinite(), y.clamp(self.view.low, self.view.high), self.y)
        weights = y[:, self.view.losses]
        weights /= weights.sum(1, keepdim=True)
        return y

    def _is_held(self, limits: Tensor) -> Tensor:
        """Whether the linearised constraints could not be met at any allowed price."""
        violated = self.view.violations(self.here.values) > self.problem.eps * self.units.rows
        return (violated & (self.y.abs() > HELD * limits)).any(1)

    def _noise(self) -> Tensor:
        sizes = self.units.value + dot(self.prices, self.units.rows * ~self.view.is_loss)
        return torch.maximum(max(self.problem.eps, LEAST_NOISE) * sizes, self.hidden_noise)

    def _measure(self, least_rows: Tensor) -> Units:
        view, here = self.view, self.here
        reach = here.x.abs() + self.move.abs()
        rows = here.values.abs() + times(here.jacobian.abs(), reach)
        slopes = norm(here.jacobian)
        is_bounded = view.low.isfinite() & view.high.isfinite()
        spans = torch.where(is_bounded, view.high - view.low, 0)
        weights = torch.where(view.is_loss, self.y, spans)
        value = here.base.abs() + dot(here.gradient.abs(), reach) + dot(weights, rows)
        value = first_positive(value, norm(here.gradient) + dot(weights, slopes))
        rows = torch.where(
            view.is_loss, value[:, None], first_positive(rows.maximum(least_rows), slopes)
        )
        multipliers = torch.where(spans > 0, spans, value[:, None] / rows)
        columns = times(here.jacobian.square().mT, multipliers.square()) / rows.shape[1]
        columns = columns + here.gradient.square()
        typical = first_positive(columns.mean(1))[:, None]
        return Units(
            value, rows, multipliers, torch.where(columns > 1e-30 * typical, columns, typical)
        )

    def _first_length(self) -> Tensor:
        """Return a step length that moves x by at most its size, and the objective by its own."""
        slope, value = self.units.columns.sum(1).sqrt(), self.units.value
        reach = torch.minimum(value / slope, first_positive(norm(self.here.x), value / slope))
        return reach / slope

    def _looks_linear(self) -> Tensor:
        """Try one point nearby. A wrong guess costs only a poor first step."""
        here, side, units = self.here, self.problem.x, self.units
        wobble = torch.arange(1, side.size + 1).to(here.x).sin()
        nudge = 0.1 * wobble * units.value[:, None] * (side.size * units.columns).rsqrt()
        x = side.rounded(side.prox(here.x + nudge, 0 * units.value))
        base, values = self.view.evaluate(self.problem, x)
        move = x - here.x
        bends = (values - here.values - times(here.jacobian, move)).abs()
        slack = 100 * self.problem.eps
        flat = (base - here.base - dot(here.gradient, move)).abs() <= slack * units.value
        return flat & (bends <= slack * (units.rows + values.abs())).all(1) & move.any(1)
