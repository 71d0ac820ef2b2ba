"""The Lagrangian of a constrained training problem."""

import itertools
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import count, non_negative
from .._clock import widest
from .._ranks import Ranks, gathered, world_size
from .._readout import Readout
from .._tensors import Scalar, moved
from ..prox import Ball, Box, GroupL2
from ..prox.base import ProxLike
from ..updates import apply_prox
from .advice.constraints import ConstraintAdvice, Look
from .driver import Driver
from .inputs.constraint_layout import Layout, flat_values, is_given, measurements, per_constraint
from .inputs.unevaluated import shield
from .ledger import PendingBatch, Totals, Update
from .reading import Reader, Reading
from .rules import auto_multipliers, multiplier_unit, multipliers
from .rules.multipliers import Constraints
from .rules.rule import replaced
from .weighted import WeightedLoss

Names = int | Iterable[str] | Mapping[str, int]

# However seldom a constraint is in a batch, one visit stands for at most this many steps.
LONGEST_LAG = 25
# Sums and counts of the measured values, counts of the gradients, and sums of the loss.
_VALUE_ROWS = 4


class ConstrainedLoss(WeightedLoss):
    """Minimise a loss subject to g(x) <= 0 and h(x) = 0, with the multipliers as the max side.

    `weights` holds the multipliers, those of the inequalities first. They need no tuning. If you
    ask `HiBSA` for the paper's step, rho is 1 by default, and recenter is 0.02, since the paper's
    fixed centre would leave each constraint violated by gamma times its multiplier.

    Args:
        inequalities: the number of entries of g, a list of names, or a dict of names and sizes.
        equalities: the same for h.
        initial: the multipliers' starting values: a number, a vector or a dict by name.
        cap: the largest magnitude of the multipliers, in the same forms.
        penalty: c in the augmented Lagrangian's term c / 2 * (|max(g, 0)|^2 + |h|^2).
        unit: for `rho="auto"`, the rough size of the multipliers, in the forms of `initial`. It
            takes the place of reading the gradients, where that cannot be done.
        distributed: as for `RobustLoss`. Constraints are averaged over the ranks.

    Example:
        >>> from hibsa_torch import HiBSA
        >>> x = torch.zeros(1, requires_grad=True)
        >>> lagrangian = ConstrainedLoss(inequalities=["at most 1"])
        >>> opt = HiBSA([x], lagrangian, lr=0.05)
        >>> for _ in range(1500):
        ...     opt.zero_grad()
        ...     lagrangian((x - 3).square().sum(), {"at most 1": x - 1}).backward()
        ...     opt.step()
        >>> round(x.item(), 2), round(lagrangian.weights.item(), 2), lagrangian.is_met()
        (1.0, 4.0, True)
    """

    group_defaults: ClassVar[dict[str, float]] = {"lr": 1.0, "recenter": 0.02}
    _rules: ClassVar = {False: multipliers.RULE, True: auto_multipliers.RULE}
    _pooled_rows = _VALUE_ROWS
    _host_state: ClassVar[dict[str, Any]] = {"_lag": 1.0, "_probe_clock": 0}
    _optional_statistics = ("lag", "jitter", "leeway", "highest_lr")
    _part_kinds: ClassVar[dict[str, Any]] = {**WeightedLoss._part_kinds, "layout": Layout}
    _helpers = (*WeightedLoss._helpers, "_advice", "_checks", "_reader", "_first_lr")

    penalty, _lag = 0.0, 1.0
    _initial: Tensor | None = None
    _cap: Tensor | None = None
    _given_unit: Tensor | None = None
    _needs_probes = True  # whether any constraint lacks a `unit`
    _first_lr: Scalar = 0.0

    def __init__(
        self,
        inequalities: Names = 0,
        equalities: Names = 0,
        *,
        initial: Any = None,
        cap: Any = None,
        penalty: float = 0.0,
        unit: Any = None,
        distributed: Ranks = True,
    ) -> None:
        self._inequalities = Layout("inequalities", inequalities)
        self._equalities = Layout("equalities", equalities)
        self.inequalities, self.equalities = (layout.size for layout in self._layouts)
        size = count("inequalities + equalities", self.inequalities + self.equalities)
        for name in (self._layouts[0].sizes or {}).keys() & (self._layouts[1].sizes or {}).keys():
            raise ValueError(f"{name!r} names both an inequality and an equality")
        self.penalty = non_negative("penalty", penalty)
        if cap is not None:
            self._cap = per_constraint("cap", cap, self._layouts, math.inf)
            if (self._cap < 0).any():
                raise ValueError(f"cap must be non-negative, got {self._cap.min().item()}")
        if unit is not None:
            given = per_constraint("unit", unit, self._layouts, math.nan)
            for entry in ((given <= 0) | given.isinf()).nonzero()[:1, 0].tolist():
                value, name = given[entry].item(), self._label(entry)
                raise ValueError(f"unit={value} for {name} must be finite and positive")
            self._given_unit, self._needs_probes = given.nan_to_num(0), bool(given.isnan().any())
        if initial is not None:
            self._initial = start = per_constraint("initial", initial, self._layouts, 0.0)
            most = math.inf if self._cap is None else self._cap
            wrong = ~start.isfinite() | (start.abs() > most)
            wrong[: self.inequalities] |= start[: self.inequalities] < 0
            for entry in wrong.nonzero()[:1, 0].tolist():
                raise ValueError(
                    f"initial={start[entry].item()} for {self._label(entry)} must be finite, "
                    "within the cap, and for an inequality non-negative"
                )
        self._reader = Reader()
        super().__init__(size, None, distributed)

    def forward(
        self,
        loss: Tensor,
        inequalities: Any = (),
        equalities: Any = (),
        *,
        index: Any = None,
        measured: Any = (),
    ) -> Tensor:
        """Return the Lagrangian, given the loss and the values of g and h.

        Args:
            loss: a scalar.
            inequalities, equalities: a tensor, a list, or a dict by name. A value that is None,
                not finite or missing from the dict is left out for this step.
            index: which constraints the values are for, as for one constraint on each sample of
                a data set. They must be all inequalities or all equalities. Every rank must
                pass as many.
            measured: the true signed values, where g and h are only proxies that give the
                gradient: one for each value passed, or a dict for some of the names. Where one is
                None or not finite, its multiplier rests, and still acts through the proxy.

        Raises:
            ValueError: if the loss is no scalar, or the values' names or number are wrong.
        """
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise ValueError(f"the loss must be a scalar tensor, got {got}")
        loss = gathered(loss).reshape(())
        both = inequalities, equalities
        parts, place, outside = flat_values(self._layouts, loss, both, index, self._checks)
        given = self._adopt(torch.cat(parts))
        given = given if outside is None else given.masked_fill(outside, torch.nan)
        evaluated = given.isfinite()
        values, holders = torch.where(evaluated, given, 0), evaluated.to(given.dtype)
        if values.requires_grad and not torch.compiler.is_compiling():
            shield(parts, evaluated.all())
        seen, counts = values.detach(), holders
        if is_given(measured):
            seen = measurements(measured, given.detach(), self._layouts, place is not None)
            seen = seen if outside is None else seen.masked_fill(outside, torch.nan)
            seen, counts = seen.nan_to_num(0, 0, 0), seen.isfinite().to(given.dtype)
            values = values - values.detach() + seen
        if not self._is_learning(values.requires_grad or loss.requires_grad):
            weights = self.weights.clone() if place is None else self.weights[place]
            return self._lagrangian(loss, values, weights, seen, place)[0]
        level = loss.detach().to(values.dtype).nan_to_num(0, 0, 0)
        if self.auto and not torch.compiler.is_compiling():
            holders = self._marking_frozen(holders, parts)
        totals, own = self._exchanged(Totals((seen, counts, holders, level * counts), place))
        update, ranks = self._update(totals), world_size(self.distributed)
        batch, weights = update.observation, update.state["weights"]
        if ranks > 1 or place is not None:
            # DDP averages over all ranks, and a constraint is the mean over those that have it.
            values = values * (ranks / batch.holders[own].clamp(min=1))
        lagrangian, pulls = self._lagrangian(loss, values, weights, batch.values, totals.place, own)
        readings = None
        if self._reads and values.requires_grad and self._reader.is_due(self.statistics["shared"]):
            column = int(place is not None and is_given(equalities))
            reading = self._watch(lagrangian, (loss, values), pulls, update)
            readings = None if reading is None else {column: reading}
        return self._ledger.record(lagrangian, PendingBatch(totals, update, readings))

    def is_met(self, tolerance: float | None = None) -> bool:
        """Whether every constraint's running mean is within the tolerance. Waits for the device.

        The default allows for the noise of the batches. A constraint is not met if it has not been
        evaluated, or if its last value is too large to be that noise.
        """
        return bool(self._met(tolerance).all())

    def report(self, prefix: str = "", tolerance: float | None = None) -> dict[str, float]:
        """Return "<name>/multiplier", "<name>/value" and "<name>/met" (0 or 1), for a logger.

        The value is the constraint's running mean. This waits for the device.
        """
        means = self.statistics["mean"].masked_fill(self.statistics["visits"] == 0, torch.nan)
        rows = torch.stack([self.weights, means, self._met(tolerance)], 1).tolist()
        self._checks.deliver()
        labels = [label for layout in self._layouts for label in layout.labels()]
        return {
            f"{prefix}{label}/{key}": value
            for label, row in zip(labels, rows, strict=True)
            for key, value in zip(("multiplier", "value", "met"), row, strict=True)
        }

    def extra_repr(self) -> str:
        penalty = f", penalty={self.penalty:g}" if self.penalty else ""
        return f"inequalities={self.inequalities}, equalities={self.equalities}{penalty}"

    def _advise(self, rho: float | None) -> None:
        self._reader.warn()
        self._advice.check(rho, self.auto, self._look, self._label, self._lag)

    def takes_auto(self, max_prox: ProxLike | None) -> bool:
        return isinstance(self.prox if max_prox is None else max_prox, Box | None)

    def drive(self, driver: Driver, auto: bool, max_prox: ProxLike | None, counts: bool) -> None:
        super().drive(driver, auto, max_prox, counts)
        rates = [group.get("lr") for group in driver.min_groups()]
        self._first_lr = max((rate for rate in rates if isinstance(rate, float)), default=0.0)

    def contribute_nothing(self, device: torch.device) -> None:
        if self._lag > 1:
            raise NotImplementedError("constraints by index need even inputs on all ranks")
        nothing = self._adopt(torch.zeros_like(self.weights, device=device))
        self._exchanged(Totals((nothing,) * _VALUE_ROWS))

    @property
    def _layouts(self) -> list[Layout]:
        return [self._inequalities, self._equalities]

    @property
    def _probe_clock(self) -> int:
        return self._reader.steps()

    @_probe_clock.setter
    def _probe_clock(self, steps: int) -> None:
        self._reader = Reader(steps)

    def _entry_names(self) -> dict[str, int] | None:
        if not any(layout.sizes for layout in self._layouts):
            return None
        return {
            f"{name} {relation} 0": size
            for layout, relation in zip(self._layouts, ("<=", "="), strict=True)
            for name, size in (layout.sizes or {layout.kind: layout.size}).items()
            if size
        }

    def _own_run(self) -> dict[str, Tensor]:
        return {n: t for n, t in super()._own_run().items() if self.auto or n != "probe_clock"}

    def _restart_advice(self) -> None:
        self._advice = ConstraintAdvice()

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        buffers = super()._fresh_buffers(like)
        if self._initial is not None:
            buffers |= {name: self._initial.to(like, copy=True) for name in ("weights", "center")}
        return buffers

    def _placed(self, like: Tensor) -> None:
        super()._placed(like)
        self._high = torch.full_like(like, math.inf) if self._cap is None else self._cap.to(like)
        self._low = -self._high
        self._low[: self.inequalities].zero_()
        self._is_equality = torch.arange(len(like), device=like.device) >= self.inequalities
        unit = self._given_unit
        self._unit = torch.zeros_like(like) if unit is None else unit.to(like)
        self._checks = Readout()
        self._scratch = like.new_zeros(_VALUE_ROWS, len(like))

    def _label(self, entry: int) -> str:
        labels = (label for layout in self._layouts for label in layout.labels())
        return next(itertools.islice(labels, entry, None))

    def _lagrangian(
        self,
        loss: Tensor,
        values: Tensor,
        weights: Tensor,
        means: Tensor,
        place: Tensor | None,
        own: slice = slice(None),
    ) -> tuple[Tensor, Tensor]:
        """Also return its slopes in all ranks' values, of which this rank has the part `own`."""
        if not self.penalty:
            return loss + weights[own].dot(values), weights
        is_equality = self._is_equality if place is None else self._is_equality[place]
        # The term's gradient is that at the mean over all ranks.
        excess = self.penalty * torch.where(is_equality, means, means.relu())
        pulls = weights + excess
        return loss + pulls[own].dot(values) - excess[own].dot(values.detach()) / 2, pulls

    @property
    def _reads(self) -> bool:
        return self.auto and self._needs_probes

    def _watch(
        self, whole: Tensor, branches: tuple[Tensor, Tensor], pulls: Tensor, update: Update
    ) -> Reading | None:
        batch, held = update.observation, update.observation.holders > 0
        seed = pulls * held * multiplier_unit.relative_slopes(update.state, batch)
        square = seed.to(widest(seed.device)).square().sum() / held.sum()
        ranks = world_size(self.distributed)
        return self._reader.watch(whole, branches, self._ledger.trained(), square, ranks)

    def _exchanged(self, totals: Totals) -> tuple[Totals, slice]:
        """Pool the totals over the ranks, and in the same collective the last step's readings."""
        if not self._reads or world_size(self.distributed) == 1:
            return self._over_ranks(totals)
        sums = self._sums({})
        if not torch.compiler.is_compiling() and self._reader.unsent is not None:
            sums, self._reader.unsent = self._reader.unsent, None
        totals, own = self._over_ranks(replaced(totals, rows=(*totals.rows, sums.flatten())))
        if not torch.compiler.is_compiling():
            self._take_reading(totals.rows[-1].view(-1, *sums.shape).sum(0))
        return replaced(totals, rows=totals.rows[:-1]), own

    def _sums(self, readings: dict[int, Any]) -> Tensor:
        dtype = widest(self.weights.device)
        nothing = self.weights.new_zeros(multiplier_unit.READING_ROWS, dtype=dtype)
        return torch.stack([readings[k].sums if k in readings else nothing for k in (0, 1)], 1)

    def _take_reading(self, sums: Tensor) -> None:
        self.statistics["shared"].copy_(multiplier_unit.with_reading(self.statistics, sums))

    def _marking_frozen(self, holders: Tensor, parts: list[Tensor]) -> Tensor:
        """Values with no gradient may steer x by other means, unless some of x is frozen."""
        if all(part.requires_grad for part in parts) or all(map(_moves, self._ledger.trained())):
            return holders
        pieces = zip(holders.split([len(part) for part in parts]), parts, strict=True)
        return torch.cat([piece if part.requires_grad else -piece for piece, part in pieces])

    def _pace(self) -> Scalar:
        driver, highest = self._ledger.driver(), self.statistics["highest_lr"]
        if driver is None:
            return 1.0
        groups = driver.min_groups() if any(map(_moves, driver.trained())) else []
        # An optimizer that has no lr chooses its own.
        lr = _largest([1.0 if g.get("lr") is None else g["lr"] for g in groups], highest)
        planned = [g[key] for g in groups for key in ("initial_lr", "max_lr") if key in g]
        pace = auto_multipliers.pace(lr, highest, _largest([self._first_lr, *planned], highest))
        highest.copy_(highest.maximum(lr))
        return pace

    def _observe(self, totals: Totals) -> Constraints:
        place, rows = totals.place, totals.rows
        sums, counts, holders, losses = self._merged(rows, place)
        divisor = counts.clamp(min=1)
        return Constraints(
            values=sums / divisor,
            counts=counts,
            holders=holders,
            is_equality=self._is_equality if place is None else self._is_equality[place],
            loss=losses / divisor,
            unit=self._unit if place is None else self._unit[place],
            indexed=totals.indexed() > 0,
            lag=min(max(self._size / (totals.indexed() or self._size), 1.0), LONGEST_LAG),
            project=partial(self._project, place=place),
        )

    def _merged(self, rows: tuple[Tensor, ...], place: Tensor | None) -> tuple[Tensor, ...]:
        """Add up the entries that occur more than once, at a cost that follows the batch."""
        if place is None:
            return rows
        scratch = self._scratch.index_add_(1, place, torch.stack(rows))
        merged = scratch.index_select(1, place)
        scratch.index_fill_(1, place, 0)
        return merged.unbind()

    def _residual_terms(self, update: Update, totals: Totals) -> tuple[Tensor, Tensor, ProxLike]:
        weights, values = update.state["weights"], update.observation.values
        if totals.place is not None:
            weights = self.weights.index_copy(0, totals.place, weights)
            values = torch.zeros_like(weights).index_copy(0, totals.place, values)
        return weights, values, lambda aim, step: self._project(aim, step, None)

    def _committed(
        self, record: PendingBatch, batch: Constraints, on_host: bool, again: bool
    ) -> None:
        self._lag = batch.lag
        if again:
            return
        self._reader.note_step()
        if record.readings and world_size(self.distributed) > 1:
            self._reader.unsent = self._sums(record.readings)
        elif record.readings:
            self._take_reading(self._sums(record.readings))

    def _project(self, aim: Tensor, step: Scalar, place: Tensor | None) -> Tensor:
        """Apply the prox, and keep the caps and the inequalities' sign whatever it does."""
        low, high = (b if place is None else b[place] for b in (self._low, self._high))
        if (prox := self._prox()) is None:
            return aim.clamp(low, high)
        entrywise = isinstance(prox, Box)
        if (self.auto and not entrywise) or place is not None:
            raise ValueError(
                f"max_prox={prox!r} cannot be combined with index or rho='auto', under "
                "which each multiplier takes its own step; use cap="
            )
        if isinstance(getattr(prox, "within", None) or prox, Ball | GroupL2):
            aim = torch.where(self._is_equality, aim, aim.relu())  # these scale what they get
        return apply_prox(prox, [aim], 1.0 if entrywise else step)[0].clamp(low, high)

    def _look(self) -> Look:
        state, idle = self.statistics, torch.zeros_like(self.weights)
        others = {name: state.get(name, idle) for name in Look._fields[3:]}
        return Look(self.weights, self._violations(), self._tolerances(), **others)

    def _violations(self) -> Tensor:
        mean = self.statistics["mean"]
        return torch.where(self._is_equality, mean.abs(), mean)

    def _tolerances(self) -> Tensor:
        return multipliers.tolerances(self._state(), self._lag, self._high)

    def _met(self, tolerance: float | None) -> Tensor:
        limit = self._tolerances() if tolerance is None else non_negative("tolerance", tolerance)
        state = self.statistics
        last = torch.where(self._is_equality, state["last"].abs(), state["last"])
        is_met_now = last <= limit + multipliers.DEVIATIONS * multipliers.variance(state).sqrt()
        return (self._violations() <= limit) & is_met_now & (state["visits"] > 0)


def _moves(param: Tensor) -> bool:
    """Master copies get their gradients by hand."""
    return param.requires_grad or param.grad is not None


def _largest(rates: list[Any], like: Tensor) -> Tensor:
    tensors = [moved(r.reshape(()), like.device, like.dtype) for r in rates if torch.is_tensor(r)]
    largest = max([0.0, *(rate for rate in rates if not isinstance(rate, Tensor))])
    return torch.stack([torch.full_like(like, largest), *tensors]).amax()
