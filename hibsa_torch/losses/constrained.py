"""The Lagrangian of a constrained training problem."""

import itertools
import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import count, non_negative
from .._ranks import Ranks, gathered, world_size
from .._tensors import Scalar
from ..prox import Ball, Box, GroupL2
from ..prox.base import ProxLike
from ..updates import apply_prox
from .advice.constraints import ConstraintAdvice, Look
from .inputs.checks import Checks
from .inputs.constraint_layout import Layout, flat_values, measurements, per_constraint
from .inputs.unevaluated import shield
from .ledger import PendingBatch, Totals, Update
from .probes.prober import ROWS as _PROBE_ROWS
from .probes.prober import Prober
from .rules import auto_multipliers, multipliers
from .rules.multipliers import Constraints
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
            takes the place of probing the gradients, where that cannot be done.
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
    _fixed_rule, _auto_rule = multipliers.RULE, auto_multipliers.RULE
    _pooled_rows = _VALUE_ROWS + _PROBE_ROWS
    _host_state: ClassVar[dict[str, Any]] = {"_lag": 1.0, "_probe_clock": 0}
    _optional_statistics = ("lag",)
    _part_kinds: ClassVar[dict[str, Any]] = {**WeightedLoss._part_kinds, "layout": Layout}
    _helpers = (*WeightedLoss._helpers, "_advice", "_checks", "_prober")

    penalty, _lag = 0.0, 1.0
    _initial: Tensor | None = None
    _cap: Tensor | None = None
    _given_unit: Tensor | None = None
    _needs_probes = True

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
            wrong = ~start.isfinite() | (
                start.abs() > (math.inf if self._cap is None else self._cap)
            )
            wrong[: self.inequalities] |= start[: self.inequalities] < 0
            for entry in wrong.nonzero()[:1, 0].tolist():
                raise ValueError(
                    f"initial={start[entry].item()} for {self._label(entry)} must be finite, "
                    "within the cap, and for an inequality non-negative"
                )
        self._prober = Prober()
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
        if not (isinstance(measured, tuple) and not measured):
            seen = measurements(measured, given.detach(), self._layouts, place is not None)
            seen = seen if outside is None else seen.masked_fill(outside, torch.nan)
            seen, counts = seen.nan_to_num(0, 0, 0), seen.isfinite().to(given.dtype)
            values = values - values.detach() + seen
        if not self._is_learning(values.requires_grad or loss.requires_grad):
            weights = self.weights.clone() if place is None else self.weights[place]
            return self._lagrangian(loss, values, weights, seen, place)
        level = loss.detach().to(values.dtype).nan_to_num(0, 0, 0)
        rows: tuple[Tensor, ...] = (seen, counts, holders, level * counts)
        ranks = world_size(self.distributed)
        if self.auto and self._needs_probes:
            signs, indexed = holders.copysign(seen), place is not None
            rows += self._prober.rows(loss, values, signs, indexed, self._ledger, ranks)
        totals, own = self._over_ranks(Totals(rows, place))
        update = self._update(totals)
        batch, weights = update.observation, update.state["weights"][own]
        if ranks > 1 or place is not None:
            # DDP averages over all ranks, and a constraint is the mean over those that have it.
            values = values * (ranks / batch.holders[own].clamp(min=1))
        lagrangian = self._lagrangian(loss, values, weights, batch.values[own], place)
        return self._ledger.record(lagrangian, PendingBatch(totals, update))

    def is_met(self, tolerance: float | None = None) -> bool:
        """Whether every constraint's running mean is within the tolerance. Waits for the device.

        The default allows for the noise of the batches. A constraint that has not been evaluated
        is not met.
        """
        return bool(self._met(tolerance).all())

    def report(self, prefix: str = "", tolerance: float | None = None) -> dict[str, float]:
        """Return "<name>/multiplier", "<name>/value" and "<name>/met" (0 or 1), for a logger.

        The value is the constraint's running mean. This waits for the device.
        """
        means = self.statistics["mean"].masked_fill(self.statistics["visits"] == 0, torch.nan)
        rows = torch.stack([self.weights, means, self._met(tolerance)], 1).tolist()
        self._checks.raise_for_earlier()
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
        self._prober.warn()
        self._advice.check(rho, self.auto, self._look, self._label, self._lag)

    def takes_auto(self, max_prox: ProxLike | None) -> bool:
        return isinstance(self.prox if max_prox is None else max_prox, Box | None)

    def contribute_nothing(self, device: torch.device) -> None:
        if self._lag > 1:
            raise NotImplementedError("constraints by index need even inputs on all ranks")
        nothing = self._adopt(torch.zeros_like(self.weights, device=device))
        rows = _VALUE_ROWS + _PROBE_ROWS * (self.auto and self._needs_probes)
        self._over_ranks(Totals((nothing,) * rows))

    @property
    def _layouts(self) -> list[Layout]:
        return [self._inequalities, self._equalities]

    @property
    def _probe_clock(self) -> int:
        return self._prober.steps()

    @_probe_clock.setter
    def _probe_clock(self, steps: int) -> None:
        self._prober = Prober(steps)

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

    @staticmethod
    def _for_pooling(*rows: Tensor) -> tuple[Tensor, ...]:
        return rows if rows[_VALUE_ROWS:] else rows + (torch.zeros_like(rows[0]),) * _PROBE_ROWS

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
        self._unit = (
            torch.zeros_like(like) if self._given_unit is None else self._given_unit.to(like)
        )
        self._checks = Checks()
        self._scratch = like.new_zeros(_VALUE_ROWS, len(like))

    def _label(self, entry: int) -> str:
        labels = (label for layout in self._layouts for label in layout.labels())
        return next(itertools.islice(labels, entry, None))

    def _lagrangian(
        self, loss: Tensor, values: Tensor, weights: Tensor, means: Tensor, place: Tensor | None
    ) -> Tensor:
        if not self.penalty:
            return loss + weights.dot(values)
        is_equality = self._is_equality if place is None else self._is_equality[place]
        excess = torch.where(is_equality, means, means.relu())
        # The term's gradient is that at the mean over all ranks, which is `excess`.
        return (
            loss
            + (weights + self.penalty * excess).dot(values)
            - (self.penalty / 2 * excess.dot(values.detach()))
        )

    def _observe(self, totals: Totals) -> Constraints:
        place, rows = totals.place, totals.rows
        sums, counts, holders, losses = self._merged(rows[:_VALUE_ROWS], place)
        probe = self._merged(rows[_VALUE_ROWS:], place) if rows[_VALUE_ROWS:] else ()
        divisor = counts.clamp(min=1)
        return Constraints(
            values=sums / divisor,
            counts=counts,
            holders=holders,
            is_equality=self._is_equality if place is None else self._is_equality[place],
            loss=losses / divisor,
            probe=torch.stack(probe) if probe else None,
            unit=self._unit if place is None else self._unit[place],
            indexed=totals.indexed() > 0,
            lag=min(max(self._size / (totals.indexed() or self._size), 1.0), LONGEST_LAG),
            project=partial(self._project, place=place),
        )

    def _merged(self, rows: tuple[Tensor, ...], place: Tensor | None) -> tuple[Tensor, ...]:
        """Add up the entries that occur more than once, at a cost that follows the batch."""
        if place is None:
            return rows
        scratch = self._scratch[: len(rows)].index_add_(1, place, torch.stack(rows))
        merged = scratch.index_select(1, place)
        scratch.index_fill_(1, place, 0)
        return merged.unbind()

    def _residual_terms(self, update: Update, totals: Totals) -> tuple[Tensor, Tensor, ProxLike]:
        weights, values = update.state["weights"], update.observation.values
        if totals.place is not None:
            weights = self.weights.index_copy(0, totals.place, weights)
            values = torch.zeros_like(weights).index_copy(0, totals.place, values)
        return weights, values, lambda aim, step: self._project(aim, step, None)

    def _committed(self, batch: Constraints, on_host: bool, again: bool) -> None:
        self._lag = batch.lag
        if not again:
            self._prober.note_step()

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
        return multipliers.tolerances(self.statistics, self._lag)

    def _met(self, tolerance: float | None) -> Tensor:
        limit = self._tolerances() if tolerance is None else non_negative("tolerance", tolerance)
        return (self._violations() <= limit) & (self.statistics["visits"] > 0)
