"""The robust-learning loss of the paper's problem (4)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import count
from .._ranks import Ranks, world_size
from ..prox import Simplex
from ..prox.base import ProxLike
from .host import MOST_GROUPS, HostEntry, HostView
from .ledger import Entry, Plan, Reading
from .weighted import WeightedLoss


class RobustLoss(WeightedLoss):
    """The sum of the groups' mean losses, weighted by an adversary that `HiBSA` trains.

    A group absent from a batch enters the y-update with the last loss seen for it. One that has
    never been seen enters with the weighted mean of the others.

    Args:
        num_groups: group ids run from 0 to num_groups - 1.
        prox: where the weights live. The default is the simplex: the worst group.
        distributed: pool the groups over the default process group if there is one (True), over
            the given process group, or not at all (False).

    Example:
        >>> from hibsa_torch import HiBSA
        >>> x = torch.zeros(1, requires_grad=True)
        >>> robust = RobustLoss(2)
        >>> opt = HiBSA([x], robust, lr=0.1, rho=0.1, recenter=0.1)
        >>> for _ in range(500):
        ...     opt.zero_grad()
        ...     losses = (x - torch.tensor([0.0, 0.0, 0.0, 2.0])) ** 2
        ...     robust(losses, torch.tensor([0, 0, 0, 1])).backward()
        ...     opt.step()
        >>> round(x.item(), 3)
        1.0
    """

    last_losses: Tensor
    seen: Tensor

    def __init__(
        self, num_groups: int, prox: ProxLike | None = None, *, distributed: Ranks = True
    ) -> None:
        self.num_groups = count("num_groups", num_groups)
        super().__init__(self.num_groups, Simplex() if prox is None else prox, distributed)
        self._host = HostView()

    def forward(
        self, losses: Tensor, groups: Tensor | None = None, *, counts: Tensor | None = None
    ) -> Tensor:
        """Return the loss to differentiate.

        Args:
            losses: one loss for each sample, or without `groups` the mean loss of each group.
            groups: the group id of each sample.
            counts: with per-group losses, the samples behind each mean. Zero marks a group as
                absent. The default is one each.
        """
        losses = self._adopt(losses)
        if groups is None:
            losses, groups, sizes = self._as_samples(losses, counts)
        elif counts is not None:
            raise ValueError("counts goes with per-group losses; pass either groups or counts")
        else:
            (losses, groups), sizes = self._flat(losses, groups), None
        if sizes is None and self._fits_host(losses):
            found = self._host.look_ahead(losses, groups, self._buffers)
            if found is not None:
                return self._ledger.record(_weighted_sum(losses, found[0], groups), found[1])
        sums, counts = self._tally(losses.detach(), groups, sizes)
        if not self._is_learning(losses.requires_grad):
            values = self._fill(sums, counts)[0]
            loss = _weighted_sum(losses, self.weights / _divisor(counts), groups)
            return _with_value(loss, (self.weights * values).sum())
        plan = self._ledger.plan
        if plan is not None:
            loss = _weighted_sum(losses, plan.sample_weights, groups)
            return self._ledger.record(loss, Entry(sums, counts, None))  # pending pools the ranks

        sums, counts, ranks = self._over_ranks(sums, counts)
        reading = self._read(sums, counts)
        weights = reading.state[0]
        # DDP and FSDP average the ranks' gradients, and the group means need their sum.
        loss = _weighted_sum(losses, ranks * weights / _divisor(counts), groups)
        loss = _with_value(loss, (weights * reading.values).sum())
        return self._ledger.record(loss, Entry(sums, counts, reading))

    @torch.no_grad()
    def plan(self, groups: Sequence[Tensor], losses: Sequence[Tensor] | None = None) -> None:
        """Announce the micro-batches of one accumulated step, after `zero_grad`.

        Each micro-batch's loss, divided by their number as usual, then adds up to the weighted
        sum of the group means over all of them.

        Args:
            groups: the group ids of every micro-batch.
            losses: their per-sample losses, from a pass without gradients. With them the step
                equals one on the joined batch. Without them the weights cannot look ahead, and
                the step is the simultaneous variant.
        """
        if isinstance(groups, Tensor) or len(groups) == 0:
            raise ValueError("plan needs a non-empty list with one tensor for each micro-batch")
        ids = torch.cat([part.reshape(-1) for part in groups])
        if losses is None:
            joined = torch.zeros_like(ids, dtype=self.weights.dtype)
        else:
            joined = torch.cat([part.reshape(-1) for part in losses])
        local = self._tally(*self._flat(self._adopt(joined), ids), None)
        sums, counts, ranks = self._over_ranks(*local)
        reading = None if losses is None else self._read(sums, counts)
        weights = self.weights if reading is None else reading.state[0]
        sample_weights = len(groups) * ranks * weights / _divisor(counts)
        self._ledger.plan = Plan(sample_weights, reading)

    def extra_repr(self) -> str:
        return f"num_groups={self.num_groups}, prox={self.prox!r}"

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        own = {name: torch.zeros_like(like) for name in ("last_losses", "seen")}
        uniform = torch.full_like(like, 1 / self.num_groups)
        return super()._fresh_buffers(like) | own | {"weights": uniform}

    def _fits_host(self, losses: Tensor) -> bool:
        if torch.compiler.is_compiling() or type(losses) is not Tensor or not losses.is_cpu:
            return False
        plain = type(self.prox) is Simplex and self.prox.total.number == 1
        learning = self.training and losses.requires_grad and self._ledger.plan is None
        small = self.num_groups <= MOST_GROUPS
        return plain and learning and small and world_size(self.distributed) == 1

    def commit(self, recenter: float, step: float, pull: float) -> None:
        entry = self._ledger.unread()
        if not isinstance(entry, HostEntry):
            return super().commit(recenter, step, pull)
        owed_before = recenter and self.owed_step.item()
        self._host.commit(entry, self._buffers, (step, pull))
        if owed_before:
            self.center.lerp_(self.weights, recenter)
        return self._ledger.reset()

    def pending(self) -> Reading | None:
        plan = self._ledger.plan
        if plan is None:
            return super().pending()
        entry = self._ledger.peek()
        if entry is None:
            return None
        return plan.reading or self._read(*self._over_ranks(entry.sums, entry.counts)[:2])

    def _learned(self) -> list[Tensor]:
        return [self.weights, self.last_losses, self.seen]

    def _read(self, sums: Tensor, counts: Tensor) -> Reading:
        values, seen = self._fill(sums, counts)
        return Reading(values, [self._look_ahead(values), values, seen])

    def _fill(self, sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return a loss for every group, absent or not, and which groups have been seen."""
        known = torch.where(counts > 0, sums / counts, self.last_losses)
        seen = torch.maximum(self.seen, counts.sign())
        mass = (self.weights + 1e-12) * seen
        typical = (mass * known).sum() / _divisor(mass.sum())
        return torch.where(seen > 0, known, typical), seen

    def _tally(self, losses: Tensor, groups: Tensor, sizes: Tensor | None) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(self.weights)
        try:
            sums = zeros.index_add(0, groups, losses)
        except (IndexError, RuntimeError):
            bad = groups[(groups < 0) | (groups >= self.num_groups)]
            if len(bad) == 0:
                raise
            raise ValueError(
                f"group id {bad[0].item()} is out of range for num_groups={self.num_groups}"
            ) from None
        return sums, zeros.index_add_(
            0, groups, torch.ones_like(losses) if sizes is None else sizes
        )

    def _flat(self, losses: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        if groups.shape != losses.shape:
            raise ValueError(
                f"losses have shape {tuple(losses.shape)} and groups {tuple(groups.shape)}; "
                "pass one loss for each sample, as reduction='none' gives"
            )
        if groups.dtype != torch.int64 or groups.device != losses.device:
            if groups.is_floating_point() or groups.is_complex():
                raise TypeError(f"group ids must be integers, got {groups.dtype}")
            groups = groups.to(losses.device, torch.int64)
        return (losses, groups) if losses.ndim == 1 else (losses.reshape(-1), groups.reshape(-1))

    def _as_samples(
        self, means: Tensor, counts: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Treat each group as one sample that holds the group's summed loss."""
        for name, tensor in (("losses", means), ("counts", counts)):
            if tensor is not None and tensor.shape != (self.num_groups,):
                raise ValueError(
                    f"without groups, {name} must have shape ({self.num_groups},), "
                    f"got {tuple(tensor.shape)}"
                )
        ids = torch.arange(self.num_groups, device=means.device)
        if counts is None:
            return means, ids, None
        if counts.is_cpu and not torch.compiler.is_compiling() and not (counts >= 0).all():
            raise ValueError(f"counts must be non-negative, got {counts.min().item()}")
        sizes = counts.detach().to(means)
        return torch.where(sizes > 0, means, 0) * sizes, ids, sizes


def _weighted_sum(losses: Tensor, group_weights: Tensor, groups: Tensor) -> Tensor:
    return torch.dot(losses, group_weights.index_select(0, groups))


def _with_value(loss: Tensor, value: Tensor) -> Tensor:
    """Keep the gradient of `loss`, but report `value`, which counts absent groups and all ranks."""
    return loss + (value - loss.detach())


def _divisor(counts: Tensor) -> Tensor:
    return counts.masked_fill(counts == 0, 1)
