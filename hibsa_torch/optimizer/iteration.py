"""The order of updates. It asks no side what kind it is."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._ranks import Ranks, world_size
from .._tensors import squared_norms
from ..updates import Subproblem, solve_surrogate
from .groups import Group
from .guard import check_finite
from .moves import Moves, apply
from .sides.base import MaxSide, MinSide, Side

Closure = Callable[[], Any]


class Iteration:
    """Reads and checks all options first, so that a bad one is found before anything moves.

    Attributes:
        r: the iteration's number, which is a tensor where nothing may depend on the host.
        rates: each group's damped step length, and its beta or gamma.
        first_loss: what the closure's first call returned.
    """

    def __init__(
        self,
        x: MinSide,
        ys: list[MaxSide],
        r: Any,
        ranks: Ranks,
        guarded: bool,
        closure: Closure | None = None,
    ) -> None:
        self.x, self.ys, self.r, self.ranks, self.guarded = x, ys, r, ranks, guarded
        self.sides: list[Side] = [x, *ys]
        self.closure: Any = closure
        self.first_loss: Any = None
        self.rates = {group: group.rates(r) for side in self.sides for group in side.groups}

    def simultaneous_moves(self) -> Moves:
        """Plan every update from the gradients that are there now."""
        for y in self.ys:
            y.begin()
            y.pool()
        if self.guarded:
            self.guard(self.gradients())
        moves = Moves()
        self.x.plan(self.x.groups, self, moves)
        for y in self.ys:
            y.plan(self, moves)
        return moves

    def alternate(self, first_call_done: bool, per_batch: bool) -> None:
        """Update the x-blocks in order and then y."""
        for y in self.ys:
            y.check_alternation()
            y.begin()
        for index, block in enumerate(self.x.blocks(per_batch)):
            if index > 0 or not first_call_done:
                loss = self.evaluate(block)
                self.first_loss = loss if index == 0 else self.first_loss
            if self.guarded:
                self.guard(self.x.gradients(block) + [g for y in self.ys for g in y.gradients([])])
            moves = Moves()
            self.x.plan(block, self, moves)
            apply(moves)
            for y in self.ys:
                y.after_block()
        for y in self.ys:
            y.ascend(self)

    def finish(self) -> None:
        for y in self.ys:
            y.finish(self)
        if not isinstance(self.r, Tensor):
            for group, (_, weight) in self.rates.items():
                group.weight = weight

    def gap(self, lr: float, rho: float) -> Tensor:
        """Return the stationarity gap (16), and leave the gradients as they were."""
        undos = [side.set_aside() for side in self.sides]
        try:
            self.evaluate(list(self.rates))
            parts = self.x.residuals(lr)
            for y in self.ys:
                y.pool()
                parts += y.residuals(rho)
            return squared_norms(parts).sqrt()
        finally:
            for undo in undos:
                undo()

    def evaluate(self, wanted: Sequence[Group]) -> Any:
        """Call the closure and leave fresh gradients in (at least) the wanted groups."""
        for side in self.sides:
            side.clear()
        with torch.enable_grad():
            loss = self.closure()
        if isinstance(loss, Tensor) and (loss.numel() != 1 or loss.is_complex()):
            raise ValueError(
                f"the closure must return a real scalar loss, got shape {tuple(loss.shape)} "
                f"and {loss.dtype}"
            )
        if any(param.grad is not None for side in self.sides for param in side.params()):
            return loss
        if not isinstance(loss, Tensor) or not loss.requires_grad:
            raise ValueError(
                f"the closure must call backward() or return a loss with a graph, got {loss!r}"
            )
        inputs = [param for group in wanted for param in group.params if param.requires_grad]
        inputs += [leaf for y in self.ys for leaf in y.leaves()]
        if world_size(self.ranks) > 1:
            loss.backward()  # DDP and FSDP reduce only once every parameter has its gradient
        elif inputs:
            loss.backward(inputs=inputs)
        return loss

    def gradients(self) -> list[tuple[Group, int, Tensor]]:
        return [found for side in self.sides for found in side.gradients(side.groups)]

    def guard(self, gradients: list[tuple[Group, int, Tensor]]) -> None:
        check_finite(gradients, self.ranks, self.r)

    def forget_records(self) -> None:
        """Keep the closure calls that one side made for itself from counting for the others."""
        for y in self.ys:
            y.skip()

    def solve(self, group: Any, params: list[Any], anchors: list[Tensor]) -> list[Tensor]:
        """Return what the group's surrogate makes of each parameter."""
        x = [param.detach() for param in self.x.params()]
        y = [tensor.detach() for side in self.ys for tensor in side.point()]
        weight = self.rates[group][1]
        return [
            solve_surrogate(
                group.surrogate, Subproblem(p.detach(), p.grad, weight, anchor.detach(), x, y)
            )
            for p, anchor in zip(params, anchors, strict=True)
        ]
