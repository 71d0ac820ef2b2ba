"""Uneven inputs under `DDP.join()`.

A rank that has run out of data answers DDP's collectives with zeros, and must answer ours too. It
cannot see whether the others are training with the losses, so they tell it in each forward pass.
"""

import functools
import weakref
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.algorithms.join import Join, Joinable, JoinHook
from torch.nn.parallel import DistributedDataParallel

from .._ranks import world_size
from ..losses.driver import Driver
from ..losses.weighted import WeightedLoss
from .groups import Groups
from .wrappable import is_hibsa

_SYNC_FLAG = "_check_global_requires_backward_grad_sync"
# The keys are in order, oldest first.
_runs: "weakref.WeakKeyDictionary[Driver, None]" = weakref.WeakKeyDictionary()


def enlist(run: Driver) -> None:
    """Take part in every later `Join` of a model that this run trains."""
    _runs[run] = None
    construct = Join.__init__
    if hasattr(construct, "enlists_hibsa"):
        return

    # `DDP.join()` takes no further participants, so they are added when its `Join` is built.
    @functools.wraps(construct)
    def enlisting(join: Join, joinables: list[Any], *args: Any, **options: Any) -> None:
        construct(join, _with_shadows(list(joinables)), *args, **options)

    enlisting.enlists_hibsa = True  # type: ignore[attr-defined]
    Join.__init__ = enlisting  # type: ignore[assignment, method-assign]


def _with_shadows(joinables: list[Any]) -> list[Any]:
    listed: list[Any] = []
    covered: list[Any] = []
    for item in joinables:
        if is_hibsa(item) or isinstance(item, WeightedLoss):
            continue
        listed.append(item)
        if isinstance(item, DistributedDataParallel) and (runs := _training(item)):
            listed.append(_Shadow(item, runs))
            covered += listed[-1].inner
    wrapped = [o for item in joinables if is_hibsa(item) for o in _inner(item._groups)]
    listed += [optimizer for optimizer in wrapped if optimizer not in listed]
    return [item for item in listed if item not in covered]


def _inner(groups: Groups) -> list[Joinable]:
    return [optimizer for optimizer in groups.min_optimizers() if isinstance(optimizer, Joinable)]


def _training(model: DistributedDataParallel) -> list[Driver]:
    """Return the runs of this model's newest optimizer, known by its dicts. Others may linger."""
    params = set(model.parameters())
    found = [run for run in _runs if not params.isdisjoint(run.trained())]
    for groups in (run for run in found if isinstance(run, Groups)):
        groups.relink()
    found = [run for run in found if run.losses or isinstance(run, Groups)]
    return [run for run in found if run.min_groups()[0] is found[-1].min_groups()[0]]


class _Shadow(Joinable, JoinHook):
    def __init__(self, model: DistributedDataParallel, runs: list[Driver]) -> None:
        super().__init__()
        self.model, self.runs = model, runs
        self.losses = [loss for run in runs for loss in run.losses]
        # The optimizer of an attachment answers for itself.
        self.of_hibsa = [run for run in runs if isinstance(run, Groups)]
        self.gradients = [groups.y_gradients for groups in self.of_hibsa if groups.y_gradients]
        self.inner = [optimizer for groups in self.of_hibsa for optimizer in _inner(groups)]
        self._announced = self._took_part = self._use_is_due = False
        self._in_use = True

    @property
    def join_device(self) -> Any:
        return self.model.join_device

    @property
    def join_process_group(self) -> Any:
        return self.model.join_process_group

    def join_hook(self, **options: Any) -> JoinHook:
        self._divides_by_all = options.get("divide_by_initial_world_size", True)
        self._inner_hooks = [optimizer.join_hook(**options) for optimizer in self.inner]
        # A joined rank answers the forward and the backward pass in one hook. The losses'
        # collectives lie between the two, and this method is the last of the forward pass.
        setattr(self.model, _SYNC_FLAG, self._exchange)
        return self

    def _exchange(self, is_joined_rank: bool) -> bool | None:
        """Stand in for DDP's flag, which is never negative. A negative one comes first if we do."""
        if is_joined_rank:
            flag = self._summed(0.0).item()
            self._announced = flag < 0
            if not self._announced:
                return flag != 0
        else:
            self._announced = self._expects_use()
            if self._announced:
                self._summed(-1.0)
        self._took_part |= self._announced
        will_sync = getattr(type(self.model), _SYNC_FLAG)(self.model, is_joined_rank)
        for loss in filter(_pools, self.losses) if is_joined_rank else ():
            loss.contribute_nothing(self.join_device)
        return will_sync

    def _expects_use(self) -> bool:
        """Whether this forward pass trains y, as the one before did if it could have."""
        parts: list[Any] = [*(loss.ledger for loss in self.losses), *self.gradients]
        used = [part.exchanged for part in parts]
        for part in parts:
            part.exchanged = False
        if self._use_is_due:
            self._in_use = any(used)
            if self._in_use and not self._divides_by_all:
                raise ValueError(
                    "the losses weigh each rank's samples for the whole world, so "
                    "divide_by_initial_world_size=False would count them twice; leave it True"
                )
        syncs = self.model.require_backward_grad_sync
        pools = any(map(_pools, self.losses)) or (syncs and bool(self.gradients))
        self._use_is_due = torch.is_grad_enabled() and pools
        steps_shards = bool(self.inner) and torch.is_grad_enabled() and syncs
        return (self._use_is_due and self._in_use) or steps_shards

    def _summed(self, value: float) -> Tensor:
        flag = torch.full((1,), value, device=self.join_device)
        dist.all_reduce(flag, group=self.join_process_group)
        return flag

    @torch.no_grad()
    def main_hook(self) -> None:
        if not (self._announced and self.model.require_forward_param_sync):
            return  # the others are evaluating, or accumulating
        for gradients in self.gradients:
            gradients.contribute_nothing()
        for groups in self.of_hibsa:
            if groups.min_optimizers():
                rates = {block: block.rates(groups.clock.next()) for block in groups.mins}
                groups.step_wrapped(groups.mins, rates, self._step_inner)
            groups.clock.tick()

    def _step_inner(self) -> None:
        for hook in self._inner_hooks:
            hook.main_hook()

    def post_hook(self, is_last_joiner: bool) -> None:
        """Give every rank the y of one that trained to the end, as DDP does for the model."""
        vars(self.model).pop(_SYNC_FLAG, None)
        for hook in self._inner_hooks:
            hook.post_hook(is_last_joiner)
        group = self.join_process_group
        for run in self.runs if self._took_part else ():
            ranks: list[Any] = [None] * dist.get_world_size(group)
            own = (is_last_joiner, dist.get_rank(), run.clock.read())
            dist.all_gather_object(ranks, own, group)
            _, source, steps = max(ranks)
            run.clock.set(steps)
            for tensor in run.learned():
                shared = tensor.detach().to(self.join_device)
                dist.broadcast(shared, source, group)
                tensor.detach().copy_(shared)
            for loss in run.losses:
                loss.ledger.reset()
                loss.note_overwritten()


def _pools(loss: WeightedLoss) -> bool:
    return loss.training and world_size(loss.distributed) > 1
