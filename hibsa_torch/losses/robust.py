"""The robust-learning loss of the paper's problem (4)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import count, fraction
from .._ranks import Ranks, summed, world_size
from .._tensors import Scalar, to_tensor
from ..prox import Simplex
from ..prox.base import ProxLike
from .adversary import WeightSet
from .auto_weights import AutoWeights
from .group_advice import GroupAdvice
from .grouping import SOME_SAMPLES, Grouping, joined
from .ledger import Entry, Plan, Reading, Tally
from .names import checked_names
from .running import Running
from .weighted import WeightedLoss

# `seen` is 1 when a group is in a batch, and falls by 1 over this many steps, or over as many as
# there are groups. Above 0 the group counts with its last loss, down to -1 with the others' mean
# loss, and then not at all.
PATIENCE = 100


class RobustLoss(WeightedLoss):
    """The sum of the groups' mean losses, weighted by an adversary that `HiBSA` trains.

    A group absent from a batch enters the y-update with the last loss seen for it, and one not yet
    seen with the weighted mean of the others. A group that stays away loses its weight.

    Args:
        num_groups: the number of groups, whose ids start at 0, or a list of their names.
        prox: where the weights live. The default is the simplex: the worst group.
        floor: every group keeps this share of the uniform weight. The prox shares out the rest.
        distributed: pool the groups over the default process group if there is one (True), over
            the given process group, or not at all (False).

    Example:
        >>> from hibsa_torch import HiBSA
        >>> x = torch.zeros(1, requires_grad=True)
        >>> robust = RobustLoss(["common", "rare"])
        >>> opt = HiBSA([x], robust, lr=0.05, rho="auto")
        >>> for _ in range(1000):
        ...     opt.zero_grad()
        ...     losses = (x - torch.tensor([0.0, 0.0, 0.0, 2.0])) ** 2
        ...     robust(losses, ["common", "common", "common", "rare"]).backward()
        ...     opt.step()
        >>> round(x.item(), 3), robust.report()["rare/count"]
        (1.0, 1000.0)
    """

    names: tuple[str, ...] | None = None
    floor = 0.0
    last_losses: Tensor
    seen: Tensor

    def __init__(
        self,
        num_groups: int | Iterable[str],
        prox: ProxLike | None = None,
        *,
        floor: float = 0.0,
        distributed: Ranks = True,
    ) -> None:
        if isinstance(num_groups, Iterable) and not isinstance(num_groups, Tensor):
            self.names = checked_names("num_groups", num_groups)
            num_groups = len(self.names)
        self.num_groups = count("num_groups", num_groups)
        self.floor = fraction("floor", floor)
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
        """Return the loss to differentiate.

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
                groups. NaN, or any score that is not finite, counts as not measured.
        """
        sums, sizes = self._summed(losses, groups, counts, sample_weights, membership)
        if not self._is_learning(sums.requires_grad):
            return self._evaluate(sums, sizes)
        plan = self._ledger.plan
        scores = scores if plan is None else plan.scores_for(scores)
        if self._scored and scores is None and not torch.compiler.is_compiling():
            self._advice.warn_of_missing_scores()
        tally = self._tally(sums.detach(), sizes, scores)
        if plan is not None:  # `_pending` pools the ranks
            # A plan from ids alone may precede the losses that set the device and dtype.
            return self._ledger.record(sums.dot(plan.shares.to(sums)), Entry(tally, None))
        if not torch.compiler.is_compiling():
            self._advice.latest_groups = groups
        ranks = world_size(self.distributed)
        tally = self._over_ranks(tally) if ranks > 1 else tally
        reading = self._read(tally)
        weights = reading.state["weights"]
        shares = self._shares(weights, tally)
        follows_batch = scores is None and not self.auto
        value = weights.dot(reading.values) if follows_batch else shares.dot(tally.other_sums)
        # DDP and FSDP average the ranks' gradients, and the group means need their sum.
        shares = ranks * shares if ranks > 1 else shares
        return self._ledger.record_linear(sums, shares, value, Entry(tally, reading))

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
        rows = []
        for index, part in enumerate(groups):
            ids = self._grouping.as_tensor(part)
            weights = None if sample_weights is None else sample_weights[index]
            values = self._grouping.stand_in(ids, weights) if losses is None else losses[index]
            is_matrix = self._grouping.is_matrix(ids, joined("losses", values))
            own, matrix = (None, ids) if is_matrix else (ids, None)
            rows.append(torch.stack(self._summed(values, own, None, weights, matrix)))
        sums, sizes = torch.stack(rows).sum(0)
        tally, ranks = self._tally(sums, sizes, scores), world_size(self.distributed)
        tally = self._over_ranks(tally) if ranks > 1 else tally
        reading = None if losses is None else self._read(tally)
        weights = self.weights if reading is None else reading.state["weights"]
        shares = len(groups) * ranks * self._shares(weights, tally)
        self._ledger.plan = Plan(shares, tally, reading, scores)

    def report(self, prefix: str = "") -> dict[str, float]:
        """Return "<name>/weight", "<name>/loss" and "<name>/count" of each group, for a logger.

        The loss is a running mean of what the weights follow, and NaN before a group is seen or
        once that is forgotten. The count is of its samples so far. This waits for the device.
        """
        booked = self._running.booked()
        known = booked["counts"] > SOME_SAMPLES
        means = torch.where(known, booked["sums"] / booked["counts"], self.last_losses)
        total = booked["total"].masked_fill(booked["total"] < SOME_SAMPLES**0.5, 0)
        means = means.masked_fill(~known & (self.seen <= 0), torch.nan)
        rows = torch.stack([self.weights, means, total], 1).tolist()
        return {
            f"{prefix}{name}/{key}": value
            for name, row in zip(self.names or range(self.num_groups), rows, strict=True)
            for key, value in zip(("weight", "loss", "count"), row, strict=True)
        }

    def extra_repr(self) -> str:
        floor = f", floor={self.floor:g}" if self.floor else ""
        return f"num_groups={self.num_groups}, prox={self.prox!r}{floor}"

    def residual_terms(self) -> tuple[Tensor, Tensor, ProxLike] | None:
        pending = self._pending()
        if pending is None:
            return None
        tally, reading = pending
        out = reading.state["seen"] <= -1
        values = torch.where(reading.state["present"], tally.sums / tally.counts, reading.values)
        return (
            reading.state["weights"],
            values,
            lambda aim, step: self._set.project(aim.clone(), step, self.prox, out),
        )

    def commit(self, recenter: float, step: Scalar, pull: Scalar, again: bool = False) -> None:
        buffers, pending = self._buffers_by_name, self._pending()
        self._ledger.reset()
        on_host = not isinstance(step, Tensor)
        step, pull = self._running.coefficients(step, pull)
        if pending is None or again:
            if pending:
                torch._foreach_copy_(_learned(buffers), _learned(pending[1].state))
            return self._owe(step, pull)
        tally, reading = pending
        targets, values = self._running.commit(buffers, tally, reading, recenter, on_host)
        state, owed = reading.state, [buffers["owed_step"], buffers["owed_pull"]]
        torch._foreach_copy_(
            [*_learned(buffers), *owed, *targets],
            [*_learned(state), self._unless_number(step), self._unless_number(pull), *values],
        )
        # One more op adds the numbers to those zeros, and ages `seen`. A plain add would first make
        # a tensor of each number.
        numbers = [_if_number(step), _if_number(pull), -self._ageing]
        torch._foreach_addcmul_([*owed, buffers["seen"]], self._ones, self._ones, numbers)
        if on_host:
            return self._advice.count_step(buffers["seen"], self._ageing)
        self._advice.fresh_until = 0
        return None

    def advise(self, rho: float | None) -> None:
        self._advice.check(rho, self.auto, self._running.booked)

    def contribute_nothing(self, device: torch.device) -> None:
        nothing = self._adopt(torch.zeros_like(self.weights, device=device))
        self._over_ranks(self._tally(nothing, nothing, nothing if self._scored else None))

    def load_statistics(self, saved: dict[str, Tensor] | None) -> None:
        super().load_statistics(saved)
        state = self.statistics
        self._running = AutoWeights(state, is_fresh=not saved) if self.auto else Running(state)
        self._advice = GroupAdvice(self.num_groups)

    def booked_statistics(self) -> dict[str, Tensor]:
        return self._running.booked()

    def note_overwritten(self) -> None:
        self._running.note_overwritten()
        self._advice.forget_freshness()

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._advice.forget_freshness()

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        own = {name: torch.zeros_like(like) for name in ("last_losses", "seen")}
        uniform = torch.full_like(like, 1 / self.num_groups)
        return super()._fresh_buffers(like) | own | {"weights": uniform}

    def _fresh_statistics(self, like: Tensor, auto: bool) -> dict[str, Tensor]:
        return (AutoWeights if auto else Running).fresh(like)

    def _placed(self, like: Tensor) -> None:
        super()._placed(like)
        self._grouping, self._set = Grouping(self.names, like), WeightSet(self.floor, like)
        # An op with a Python number first makes a tensor of it, which costs as much again.
        self._zero, self._one = like.new_zeros(()), like.new_ones(())
        self._ones = [self._one, self._one, torch.ones_like(like)]
        self._some_samples = like.new_full((), SOME_SAMPLES)
        self._ageing, self._scored = 1 / max(PATIENCE, self.num_groups), False

    def _summed(
        self, losses: Any, groups: Any, counts: Any, weights: Any, membership: Any
    ) -> tuple[Tensor, Tensor]:
        per_sample = groups is not None or membership is not None
        if counts is not None and (per_sample or isinstance(losses, Mapping)):
            raise ValueError("counts goes with per-group losses; pass either groups or counts")
        if not isinstance(losses, Tensor):
            if isinstance(losses, Mapping):
                losses, counts = self._grouping.by_name(losses)
            else:
                losses = to_tensor(losses) if hasattr(losses, "shape") else joined("losses", losses)
        losses = self._adopt(losses)
        if not per_sample:
            if weights is not None:
                raise ValueError("sample_weights need groups; per-group losses take counts")
            return self._grouping.by_means(losses, counts)
        if membership is None:
            return self._grouping.by_ids(losses, groups, weights)
        if groups is not None:
            raise ValueError("pass either groups or membership, not both")
        return self._grouping.by_membership(losses, membership, weights)

    def _tally(self, sums: Tensor, counts: Tensor, scores: Any) -> Tally:
        """The other two rows are the losses', which differ from the first two under `scores`."""
        if scores is None:
            return Tally(sums, counts, sums, counts)
        self._scored = True
        return Tally(*self._grouping.by_scores(scores), sums, counts)

    def _over_ranks(self, tally: Tally) -> Tally:
        if tally.sums is tally.other_sums and not self._scored:
            sums, counts = summed([tally.sums, tally.counts], self.distributed)
            return Tally(sums, counts, sums, counts)
        rows = summed(tally.rows(), self.distributed)
        return Tally(rows[0], rows[1], rows[2], rows[3])

    def _evaluate(self, sums: Tensor, counts: Tensor) -> Tensor:
        """Share the whole weight among the groups that are there, evenly if they have none."""
        weights = self._buffers_by_name["weights"]
        present = (weights + SOME_SAMPLES) * (counts > SOME_SAMPLES)
        return sums.dot(present * (weights.sum() / present.sum().clamp(min=SOME_SAMPLES)) / counts)

    def _pending(self) -> tuple[Tally, Reading] | None:
        plan = self._ledger.plan
        if plan is None:
            return super()._pending()
        entry = self._ledger.peek()
        if entry is None:
            return None
        if plan.reading is not None:
            return plan.tally, plan.reading
        tally = entry.tally._replace(holders=None)  # planned micro-batches count as one batch
        tally = self._over_ranks(tally) if world_size(self.distributed) > 1 else tally
        return tally, self._read(tally)

    def _read(self, tally: Tally) -> Reading:
        buffers, (followed, state) = self._buffers_by_name, self._running.followed(tally)
        weights, present = buffers["weights"], tally.counts.gt(self._some_samples)
        values = torch.where(present, followed, buffers["last_losses"])
        seen, out = torch.where(present, self._one, buffers["seen"]), None
        if self._scored:  # a group that is being trained on has not gone, however old its score
            seen = torch.where(tally.other_counts > SOME_SAMPLES, seen.clamp(min=0), seen)
        if torch.compiler.is_compiling() or not self._advice.all_are_fresh():
            known, out = seen > 0, seen <= -1
            mass = (weights + 1e-12) * known
            values = torch.where(known, values, mass.dot(values) / mass.sum().clamp(min=1e-30))
        step = buffers["owed_step"]
        aim = weights.lerp(buffers["center"], buffers["owed_pull"]).addcmul_(values, step)
        weights = self._set.project(aim, step, self.prox, out)
        state["weights"], state["last_losses"] = weights, values
        state["seen"], state["present"] = seen, present
        return Reading(values, state)

    def _shares(self, weights: Tensor, tally: Tally) -> Tensor:
        """Return the weight of one sample of each group."""
        return self._running.boosted(weights).div(tally.other_counts)

    def _unless_number(self, value: Scalar) -> Tensor:
        return value.to(self._zero) if isinstance(value, Tensor) else self._zero


def _learned(state: dict[str, Tensor]) -> list[Tensor]:
    return [state["weights"], state["last_losses"], state["seen"]]


def _if_number(value: Scalar) -> float:
    return 0.0 if isinstance(value, Tensor) else value
