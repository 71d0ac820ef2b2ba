"""Uneven inputs under `DDP.join()`.

A rank that has run out of data answers DDP's collectives with zeros, and must answer ours too.
`model.join()` takes no further participants, so HiBSA enlists itself when a `Join` is built.
"""

import functools
import weakref
from typing import Any

import torch.distributed as dist
from torch.distributed.algorithms.join import Join, Joinable, JoinHook
from torch.nn.parallel import DistributedDataParallel

from ..losses.weighted import WeightedLoss
from .problem import Problem

# The last collective of DDP's forward pass. The losses' come after it and before the gradients'.
_END_OF_FORWARD = "_check_global_requires_backward_grad_sync"

_problems: "weakref.WeakSet[Problem]" = weakref.WeakSet()


def enlist(problem: Problem) -> None:
    """Take part in every later `Join` of a model that this optimizer trains."""
    _problems.add(problem)
    if not hasattr(Join.__init__, "enlists_hibsa"):
        Join.__init__ = _enlisting(Join.__init__)  # type: ignore[method-assign]


def _enlisting(construct: Any) -> Any:
    @functools.wraps(construct)
    def construct_with_hibsa(join: Join, joinables: list[Any], *args: Any, **options: Any) -> None:
        listed: list[Any] = []
        for joinable in joinables:
            if not (isinstance(joinable, WeightedLoss) or hasattr(joinable, "stationarity_gap")):
                listed.append(joinable)
            if isinstance(joinable, DistributedDataParallel):
                listed += [_Shadow(joinable, problem) for problem in _training(joinable)]
        construct(join, listed, *args, **options)

    construct_with_hibsa.enlists_hibsa = True  # type: ignore[attr-defined]
    return construct_with_hibsa


def _training(model: DistributedDataParallel) -> list[Problem]:
    """Return the newest optimizer of this model, if it has one. Older ones may linger."""
    params = set(model.parameters())
    found = [problem for problem in _problems if not params.isdisjoint(problem.x.params())]
    return sorted(found, key=lambda problem: problem.serial)[-1:]


class _Shadow(Joinable, JoinHook):
    def __init__(self, model: DistributedDataParallel, problem: Problem) -> None:
        super().__init__()
        self.model, self.problem = model, problem

    @property
    def join_device(self) -> Any:
        return self.model.join_device

    @property
    def join_process_group(self) -> Any:
        return self.model.join_process_group

    def join_hook(self, **options: Any) -> JoinHook:
        if not options.get("divide_by_initial_world_size", True):
            raise ValueError(
                "the losses weigh each rank's samples for the whole world, so "
                "divide_by_initial_world_size=False would count them twice; leave it True"
            )
        end_of_forward = getattr(type(self.model), _END_OF_FORWARD)

        def answer_the_losses(is_joined_rank: bool) -> Any:
            result = end_of_forward(self.model, is_joined_rank)
            for y in self.problem.ys if is_joined_rank else ():
                y.answer_forward(self.join_device)
            return result

        setattr(self.model, _END_OF_FORWARD, answer_the_losses)
        return self

    def main_hook(self) -> None:
        if self.model.require_forward_param_sync:  # else the others are accumulating
            for y in self.problem.ys:
                y.clear()
                y.pool()

    def post_hook(self, is_last_joiner: bool) -> None:
        """Give every rank the y of one that trained to the end, as DDP does for the model."""
        vars(self.model).pop(_END_OF_FORWARD, None)
        group, problem = self.join_process_group, self.problem
        ranks: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(ranks, (is_last_joiner, dist.get_rank(), problem.iteration), group)
        _, source, problem.iteration = max(ranks)
        problem.complete_state()
        for y in problem.ys:
            y.clear()
            for tensor in y.learned():
                shared = tensor.detach().to(self.join_device)
                dist.broadcast(shared, source, group)
                tensor.detach().copy_(shared)
            y.note_overwritten()
