"""The robust-learning loss of the paper's problem (4)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from .._checks import fraction
from .._clock import is_traced
from .._ranks import Ranks, gathered, world_size
from .._tensors import Scalar, to_tensor
from ..prox import Simplex
from ..prox.base import ProxLike
from .advice.groups import GroupAdvice
from .inputs.group_units import per_group
from .inputs.grouping import SOME_SAMPLES, Grouping, joined
from .inputs.names import names_and_count
from .inputs.unevaluated import finite_groups
from .ledger import AccumulationPlan, PendingBatch, Totals, Update
from .rules import auto_weights, start_size
from .rules import weights as fixed_weights
from .rules.rule import replaced, zeros
from .rules.weight_set import WeightSet
from .rules.weights import Groups, ageing
from .weighted import WeightedLoss


class RobustLoss(WeightedLoss):
    """The sum of the groups' mean losses, weighted by an adversary that `HiBSA` trains.

    A group absent from a batch enters the y-update with the last loss seen for it, and one not yet
    seen with the weighted mean of the others. A group that stays away loses its weight.

    Args:
        num_groups: the number of groups, whose ids start at 0, or a list of their names.
        prox: where the weights live. The default is the simplex: the worst group.
        floor: every group keeps this share of the uniform weight. The prox shares out the rest.
        reference, scale: a number for each group, in a list or a dict. The loss is then that of
            (loss - reference) / scale, which with the best losses as reference is minimax regret.
            `scale="start"` is each group's own size early in the run.
        distributed: pool the groups over the default process group if there is one (True), over
            the given process group or `DeviceMesh`, or not at all (False).

    Example:
        >>> from hibsa_torch import HiBSA
        >>> x = torch.zeros(1, requires_grad=True)
        >>> robust = RobustLoss(["common", "rare"])
        >>> opt = HiBSA([x], robust, lr=0.05)
        >>> for _ in range(1000):
        ...     opt.zero_grad()
        ...     losses = (x - torch.tensor([0.0, 0.0, 0.0, 2.0])) ** 2
        ...     robust(losses, ["common", "common", "common", "rare"]).backward()
        ...     opt.step()
        >>> round(x.item(), 3), robust.report()["rare/count"]
        (1.0, 1000.0)
    """

    _rules: ClassVar = {False: fixed_weights.RULE, True: auto_weights.RULE}
    _buffer_names = (*WeightedLoss._buffer_names, "last_losses", "seen")
    _pooled_rows = 5
    _host_state: ClassVar[dict[str, Any]] = {"_scored": False}
    _optional_statistics = (start_size.MEANS, "scored")
    _helpers = (*WeightedLoss._helpers, "_advice", "_grouping", "_set", "_constants")

    names: tuple[str, ...] | None = None
    floor = 0.0
    _given: tuple[Tensor | None, Tensor | None] = (None, None)
    _reference: Tensor | None = None
    _scale: Tensor | None = None
    _scales_itself = _scored = False
    last_losses: Tensor
    seen: Tensor

    def __init__(
        self,
        num_groups: int | Iterable[str],
        prox: ProxLike | None = None,
        *,
        floor: float = 0.0,
        reference: Any = None,
        scale: Any = None,
        distributed: Ranks = True,
    ) -> None:
        self.names, self.num_groups = names_and_count(num_groups)
        self.floor = fraction("floor", floor)
        if isinstance(scale, str) and scale == "start":
            self._scales_itself, scale = True, None
            self._buffer_names = (*self._buffer_names, *start_size.State.__annotations__)
        self._given = (
            per_group("reference", reference, self.names, self.num_groups),
            per_group("scale", scale, self.names, self.num_groups),
        )
        super().__init__(self.num_groups, Simplex() if prox is None else prox, distributed)

    def forward(
        self,
        losses: Any,
        groups: Any = None,
        *,
        counts: Any = None,
        sample_weights: Any = None,
        membership: Any = None,
        scores: Any = None,
    ) -> Tensor:
        """Return the weighted sum of the groups' mean losses, as a scalar to differentiate.

        Args:
            losses: one loss, or one row of losses, for each sample. Without `groups` or
                `membership`, the mean loss of each group, as a vector or a dict by name.
            groups: the id or name of each sample, or of each loss. -100 leaves one out.
            counts: with per-group losses, the samples behind each mean. Zero marks a group as
                absent. The default is one each.
            sample_weights: how much each sample, or each loss, counts within its group.
            membership: in place of `groups`, a matrix of samples by groups, which may overlap.
            scores: what the weights follow in place of the losses, such as held-out error rates;
                larger is worse. One for each group, or a pair of per-sample scores and their
                groups. NaN, or any score that is not finite, counts as not measured. So
                does None, once there have been scores.

        Raises:
            ValueError: for an unknown group, a negative weight, or shapes that do not match.
        """
        sums, sizes = self.sums_and_counts(
            losses, groups, counts=counts, sample_weights=sample_weights, membership=membership
        )
        if self._reference is not None:
            sums = sums.addcmul(sizes, self._reference, value=-1)
        if not self._is_learning(sums.requires_grad):
            return self._evaluate(sums, sizes)
        bad = failed = None
        if self.auto:
            sums, sizes, bad, failed = finite_groups(sums, sizes)
        plan = self._ledger.plan
        scores = scores if plan is None else plan.scores_for(scores)
        if not torch.compiler.is_compiling():
            self._advice.see(groups is not None, sizes, bad)
        totals = self._totals(sums.detach(), sizes, scores)
        if plan is not None:  # `_pending` pools the ranks
            # A plan from ids alone may precede the losses that set the device and dtype.
            shares = plan.shares.to(sums)
            if plan.record.update is None:
                shares = self._scaled(shares, self._sized(sums.detach(), sizes))
            return self._ledger.record(sums.dot(shares), PendingBatch(totals, None))
        ranks = world_size(self.distributed)
        totals = totals if ranks == 1 else self._over_ranks(totals)[0]
        update = self._update(totals)
        y, (loss_sums, samples) = update.state["weights"], totals.rows[-2:]
        shares = self._scaled(self._shares(y, samples), update.state)
        follows_batch = not (self._scored or self.auto)
        if ranks == 1 and bad is None and not follows_batch:
            return self._ledger.record(sums.dot(shares), PendingBatch(totals, update))
        value = y.dot(update.state["last_losses"]) if follows_batch else shares.dot(loss_sums)
        value = value if failed is None else value.masked_fill(failed, torch.nan)
        # DDP and FSDP average the ranks' gradients, and the group means need their sum.
        shares = ranks * shares if ranks > 1 else shares
        return self._ledger.record_linear(sums, shares, value, PendingBatch(totals, update))

    @torch.no_grad()
    def plan(
        self,
        groups: Sequence[Any],
        losses: Sequence[Tensor] | None = None,
        *,
        sample_weights: Sequence[Any] | None = None,
        scores: Any = None,
    ) -> None:
        """Announce the micro-batches of one accumulated step, after `zero_grad`.

        Each micro-batch's loss, divided by their number as usual, then adds up to the weighted
        sum of the group means over all of them.

        Args:
            groups: the groups, or the membership matrix, of every micro-batch. Without `losses`
                there must be one id for each loss.
            losses: their losses, from a pass without gradients. With them the step equals one on
                the joined batch. Without them the weights cannot look ahead, and the step is the
                simultaneous variant.
            sample_weights: those of every micro-batch.
            scores: as for `forward`, once for the whole step.
        """
        if isinstance(groups, Tensor) or len(groups) == 0:
            raise ValueError("plan needs a non-empty list with one tensor for each micro-batch")
        for name, given in (("losses", losses), ("sample_weights", sample_weights)):
            if given is not None and len(given) != len(groups):
                raise ValueError(f"plan got {len(groups)} groups and {len(given)} {name}")
        if losses is None and world_size(self.distributed) > 1:
            self._go_to_the_model()
        rows = []
        for index, part in enumerate(groups):
            ids = self._grouping.as_tensor(part)
            weights = None if sample_weights is None else sample_weights[index]
            values = self._grouping.stand_in(ids, weights) if losses is None else losses[index]
            is_matrix = self._grouping.is_matrix(ids, joined("losses", values))
            own, matrix = (None, ids) if is_matrix else (ids, None)
            pair = self.sums_and_counts(values, own, sample_weights=weights, membership=matrix)
            rows.append(torch.stack(finite_groups(*pair)[:2] if self.auto else pair))
        sums, sizes = torch.stack(rows).sum(0)
        sums = sums if self._reference is None else sums - sizes * self._reference
        totals = self._over_ranks(self._totals(sums, sizes, scores))[0]
        update = None if losses is None else self._update(totals)
        y = self.weights if update is None else update.state["weights"]
        shares = len(groups) * world_size(self.distributed) * self._shares(y, totals.rows[-1])
        shares = shares if update is None else self._scaled(shares, update.state)
        self._ledger.plan = AccumulationPlan(shares, PendingBatch(totals, update), scores)

    def report(self, prefix: str = "") -> dict[str, float]:
        """Return "<name>/weight", "<name>/loss" and "<name>/count" of each group, for a logger.

        The loss is a running mean of what the weights follow, and NaN before a group is seen or
        once that is forgotten. The count is of its samples so far. This waits for the device.
        """
        state = dict(self.statistics)
        if self.auto:
            for name, pending in zip(("sums", "counts", "total"), state["pending"], strict=False):
                state[name] = state[name] + pending
        known = state["counts"] > SOME_SAMPLES
        means = torch.where(known, state["sums"] / state["counts"], self.last_losses)
        total = state["total"].masked_fill(state["total"] < SOME_SAMPLES**0.5, 0)
        means = means.masked_fill(~known & (self.seen <= 0), torch.nan)
        rows = torch.stack([self.weights, means, total], 1).tolist()
        self._grouping.checks.deliver()
        return {
            f"{prefix}{name}/{key}": value
            for name, row in zip(self.names or range(self.num_groups), rows, strict=True)
            for key, value in zip(("weight", "loss", "count"), row, strict=True)
        }

    def extra_repr(self) -> str:
        floor = f", floor={self.floor:g}" if self.floor else ""
        return f"num_groups={self.num_groups}, prox={self.prox!r}{floor}"

    def _advise(self, rho: float | None) -> None:
        plain = not (self._has_units() or self._scored)
        self._advice.check(self.auto or bool(rho), self.auto, self.statistics, plain, self._prox())

    def contribute_nothing(self, device: torch.device) -> None:
        nothing = self._adopt(torch.zeros_like(self.weights, device=device))
        self._over_ranks(self._totals(nothing, nothing, None))

    def note_overwritten(self) -> None:
        super().note_overwritten()
        self._advice.forget_freshness()

    def _entry_names(self) -> dict[str, int] | None:
        return None if self.names is None else dict.fromkeys(self.names, 1)

    def _restart_advice(self) -> None:
        self._advice = GroupAdvice(self.num_groups, self.names)

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        state = self._rules[self.auto].init(like) | zeros(start_size.State, like)
        return {name: state[name] for name in self._buffer_names}

    def _fresh_statistics(self, auto: bool) -> dict[str, Tensor]:
        fresh = super()._fresh_statistics(auto)
        if self._scales_itself and auto:
            fresh[start_size.MEANS] = self.weights.new_zeros(start_size.ROWS, self._size)
        return fresh

    def _placed(self, like: Tensor) -> None:
        super()._placed(like)
        self._reference, self._scale = (t if t is None else t.to(like) for t in self._given)
        self._grouping, self._set = Grouping(self.names, like), WeightSet(self.floor, like)
        self._ledger.watch.needs_to_move = self.num_groups > 1
        self._ageing = ageing(self.num_groups)
        self._constants = torch.ones_like(like), torch.full_like(like, -self._ageing)

    def sums_and_counts(
        self,
        losses: Any,
        groups: Any = None,
        *,
        counts: Any = None,
        sample_weights: Any = None,
        membership: Any = None,
        scores: Any = None,
    ) -> tuple[Tensor, Tensor]:
        """Return each group's sum of losses and their number, given the arguments of `forward`."""
        weights = sample_weights
        per_sample = groups is not None or membership is not None
        if counts is not None and (per_sample or isinstance(losses, Mapping)):
            raise ValueError("counts goes with per-group losses; pass either groups or counts")
        if not isinstance(losses, Tensor):
            if isinstance(losses, Mapping):
                losses, counts = self._grouping.by_name(losses)
            else:
                losses = losses if per_sample else self._grouping.in_order(losses)
                losses = to_tensor(losses) if hasattr(losses, "shape") else joined("losses", losses)
        losses = self._adopt(gathered(losses))
        if not per_sample:
            if weights is not None:
                raise ValueError("sample_weights need groups; per-group losses take counts")
            return self._grouping.by_means(losses, counts)
        if membership is None:
            return self._grouping.by_ids(losses, groups, weights)
        if groups is not None:
            raise ValueError("pass either groups or membership, not both")
        return self._grouping.by_membership(losses, membership, weights)

    def _totals(self, sums: Tensor, counts: Tensor, scores: Any) -> Totals:
        """The rows are the sums and counts of what the weights follow, then those of the losses.

        Until there have been scores, one pair serves as both.
        """
        if scores is None and not self._scored:
            return Totals((sums, counts))
        self._scored, scores = True, torch.full_like(sums, torch.nan) if scores is None else scores
        return Totals((*self._grouping.by_scores(scores), sums, counts))

    @staticmethod
    def _for_pooling(*rows: Tensor) -> tuple[Tensor, ...]:
        """A fifth row counts the passes that held each group."""
        if len(rows) == RobustLoss._pooled_rows:
            return rows
        return (*rows[:2], *rows[-2:], (rows[-1] > SOME_SAMPLES).to(rows[-1].dtype))

    def _evaluate(self, sums: Tensor, counts: Tensor) -> Tensor:
        """Share the whole weight among the groups that are there, evenly if they have none."""
        y = self.weights
        present = (y + SOME_SAMPLES) * (counts > SOME_SAMPLES)
        shares = present * (y.sum() / present.sum().clamp(min=SOME_SAMPLES)) / counts
        return sums.dot(self._scaled(shares, self._buffers))

    def _pending(self) -> PendingBatch | None:
        record, plan = self._ledger.peek(), self._ledger.plan
        if record is None or plan is None:
            return record
        if plan.record.update is not None:
            return plan.record
        # Planned micro-batches count as one batch.
        rows = self._for_pooling(*record.totals.rows)[: 4 if self._scored else 2]
        return PendingBatch(self._over_ranks(Totals(rows))[0], None)

    def _update(self, totals: Totals) -> Update:
        state, batch = self._state(), self._observe(totals)
        if self._scales_itself:
            state.update(self._sized(*totals.rows[:4][-2:]))
        if not batch.scored and self._has_units():
            reference = 0.0 if self._reference is None else self._scaled(self._reference, state)
            batch = replaced(batch, sums=self._scaled(batch.sums, state), reference=reference)
        return Update(batch, self._rules[self.auto].update(state, batch)[1])

    def _has_units(self) -> bool:
        return self._scales_itself or self._reference is not None or self._scale is not None

    def _sized(self, sums: Tensor, counts: Tensor) -> Any:
        """Return the state of `scale="start"` after this batch."""
        if not self._scales_itself:
            return {}
        means = sums / counts if self._reference is None else sums / counts + self._reference
        update = start_size.auto_update if self.auto else start_size.plain_update
        return update(cast(Any, self._state()), means, counts)

    def _scaled(self, values: Tensor, state: Any) -> Tensor:
        scale = start_size.divisors(state) if self._scales_itself else self._scale
        return values if scale is None else values / scale

    def _observe(self, totals: Totals) -> Groups:
        sums, counts, *others = totals.rows
        samples, passes = others[1] if others else counts, others[2] if others[2:] else None
        # The promise is about this step, so it must not be compiled or recorded.
        all_fresh = not is_traced() and self._advice.all_are_fresh()
        return Groups(
            sums, counts, samples, *self._constants, passes, self._project, self._scored, all_fresh
        )

    def _project(self, aim: Tensor, step: Scalar, gone: Tensor | None) -> Tensor:
        return self._set.project(aim, step, self._prox(), gone)

    def _residual_terms(self, update: Update, totals: Totals) -> tuple[Tensor, Tensor, ProxLike]:
        batch, state = update
        present, gone = batch.counts > SOME_SAMPLES, state["seen"] <= -1
        values = torch.where(present, batch.sums / batch.counts, state["last_losses"])
        return state["weights"], values, lambda aim, step: self._project(aim.clone(), step, gone)

    def _committed(self, record: PendingBatch, batch: Groups, on_host: bool, again: bool) -> None:
        if not on_host:
            self._advice.fresh_until = 0
        elif not again:
            seen: Any = self._buffers["seen"]
            self._advice.count_step(seen, self._ageing)

    def _shares(self, y: Tensor, samples: Tensor) -> Tensor:
        """Return the weight of one sample of each group."""
        return (y * self.statistics["boost"] if self.auto else y) / samples
