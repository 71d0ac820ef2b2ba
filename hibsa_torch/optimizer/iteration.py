"""One iteration of the optimizer, in either order of updates."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._checks import fraction
from .._ranks import Ranks
from .._tensors import widen
from ..updates import InnerAscent, Subproblem, blend, damped, solve_surrogate
from .gradients import Closure, average_max_gradients, clear, evaluate
from .groups import Group, publish_weight, step_of, tensors_of, weight_at
from .guard import check_finite
from .moves import Ascent, Descent, Moves, apply, project
from .state import max_point, max_state
from .wrapped import step_wrapped

Block = tuple[Group, float, float]
"""A group with this iteration's damped step length and its beta or gamma."""


class Iteration:
    """Reads and checks all options first, so that a bad one is found before anything moves."""

    def __init__(
        self, optimizer: Optimizer, wrapped: Optimizer | None, r: int, ranks: Ranks, guarded: bool
    ) -> None:
        self.groups = optimizer.param_groups
        self.state = optimizer.state
        self.wrapped, self.r, self.ranks, self.guarded = wrapped, r, ranks, guarded
        self.first_loss: Any = None
        self.mins: list[Block] = []
        self.maxes: list[Block] = []
        self.losses: list[Block] = []
        for group in self.groups:
            weight = weight_at(group, r)
            block = (group, damped(step_of(group), weight), weight)
            if group["maximize"]:
                fraction("recenter", group["recenter"])
                (self.losses if "loss" in group else self.maxes).append(block)
            else:
                self.mins.append(block)

    def simultaneous_moves(self) -> Moves:
        """Plan every update from the gradients that are there now."""
        if self.maxes:
            if any(group["inner_steps"] > 1 for group, _, _ in self.maxes):
                raise ValueError("inner_steps > 1 needs new gradients: call step(closure)")
            average_max_gradients(self.groups, self.ranks)
        self._guard(self.groups)
        moves = Moves([], [], [])
        self._plan_descents(self.mins, moves)
        for block in self.maxes:
            self._plan_ascent(block, moves)
        return moves

    def finish_simultaneous(self) -> None:
        self.step_wrapped(self.mins)
        self.finish()

    def alternate(self, closure: Closure, first_call_done: bool) -> None:
        """Update the x-blocks in order and then y."""
        if self.maxes and not any(p.requires_grad for g, _, _ in self.maxes for p in g["params"]):
            raise ValueError("no max parameter has requires_grad=True, so y could never move")
        for index, block in enumerate(self.mins):
            if index > 0 or not first_call_done:
                loss = evaluate(closure, self.groups, [block[0]], self.ranks)
                self.first_loss = loss if index == 0 else self.first_loss
            self._guard([block[0], *(group for group, _, _ in self.losses)])
            moves = Moves([], [], [])
            self._plan_descents([block], moves)
            apply(moves)
            self.step_wrapped([block])
            for group, _, _ in self.losses:
                # Commit y after the first block, and owe nothing so that the others see the same y.
                group["loss"]._settle(group["recenter"], 0.0, 0.0)
        if self.maxes:
            self._ascend_with(closure)
            clear(self.groups, keep_gradients=True)
        self.finish()

    def finish(self) -> None:
        for group, _, _ in self.maxes:
            params = [param for param in group["params"] if param.grad is not None]
            if group["recenter"] and params:
                states = [self.state[param] for param in params]
                points = [s.get("master", p) for p, s in zip(params, states, strict=True)]
                torch._foreach_lerp_([s["center"] for s in states], points, group["recenter"])
        for group, step, gamma in self.losses:
            group["loss"]._settle(group["recenter"], step, step * gamma)
        for group, _, weight in (*self.mins, *self.maxes, *self.losses):
            publish_weight(group, weight)

    def _ascend_with(self, closure: Closure) -> None:
        groups = [group for group, _, _ in self.maxes]
        rounds = max(group["inner_steps"] for group in groups)
        inner = InnerAscent()
        anchors: dict[int, list[Tensor]] = {}
        for round_ in range(rounds):
            evaluate(closure, self.groups, groups, self.ranks)
            average_max_gradients(groups, self.ranks)
            self._guard(groups)
            if rounds > 1:
                params = [p for group in groups for p in group["params"] if p.grad is not None]
                points = [max_point(p, self.state.get(p, {})) for p in params]
                inner.observe(points, [p.grad.to_dense() for p in params])
            moves = Moves([], [], [])
            for index, block in enumerate(self.maxes):
                if round_ >= block[0]["inner_steps"] or not self._plan_ascent(block, moves):
                    continue
                move = moves.ascents[-1]
                if round_ > 0:
                    step, pull = inner.coefficients(block[1])
                    moves.ascents[-1] = move._replace(centers=anchors[index], step=step, pull=pull)
                elif rounds > 1:
                    anchors[index] = blend(move.points, move.centers, move.pull)
            apply(moves)

    def _plan_descents(self, blocks: list[Block], moves: Moves) -> None:
        if self.wrapped is not None:
            return
        for group, step, beta in blocks:
            params = group["params"]
            gradients = [param.grad for param in params]
            if any(gradient is None for gradient in gradients):
                params = [param for param in params if param.grad is not None]
                gradients = [param.grad for param in params]
            if not params:
                continue
            if group["surrogate"] is None:
                moves.descents.append(Descent(params, gradients, step, group["prox"]))
            else:
                moves.writes.append((params, self._solve(group, params, beta, params)))

    def _plan_ascent(self, block: Block, moves: Moves) -> bool:
        """Add the group's y-update. Return whether it is a gradient step."""
        group, step, gamma = block
        params = [param for param in group["params"] if param.grad is not None]
        if not params:
            return False
        states = [max_state(param, self.state[param]) for param in params]
        centers = [state["center"] for state in states]
        if group["surrogate"] is not None:
            values = self._solve(group, params, gamma, centers)
            masters = [state.get("master", p) for p, state in zip(params, states, strict=True)]
            moves.writes.extend([(masters, values), (params, values)])
            return False
        points, gradients = params, [param.grad for param in params]
        if any(
            "master" in state or g.is_sparse for state, g in zip(states, gradients, strict=True)
        ):
            points = [max_point(param, state) for param, state in zip(params, states, strict=True)]
            gradients = [widen(gradient.to_dense()) for gradient in gradients]
        moves.ascents.append(
            Ascent(params, points, gradients, centers, step, step * gamma, group["prox"])
        )
        return True

    def _solve(
        self, group: Group, params: list[Any], weight: float, anchors: list[Tensor]
    ) -> list[Tensor]:
        x = [param.detach() for block in self.mins for param in block[0]["params"]]
        y = [t.detach() for other in self.groups if other["maximize"] for t in _newest(other)]
        return [
            solve_surrogate(
                group["surrogate"], Subproblem(p.detach(), p.grad, weight, anchor.detach(), x, y)
            )
            for p, anchor in zip(params, anchors, strict=True)
        ]

    def step_wrapped(self, blocks: list[Block], with_prox: bool = True) -> None:
        if self.wrapped is None:
            return
        step_wrapped(self.wrapped, [(group, step) for group, step, _ in blocks])
        self.state.update(self.wrapped.state)
        for group, step, _ in blocks:
            if with_prox and group["prox"] is not None:
                params = [param for param in group["params"] if param.grad is not None]
                if params:
                    project(params, step, group["prox"])

    def _guard(self, groups: list[Group]) -> None:
        if self.guarded:
            check_finite(groups, self.ranks, self.r)


def _newest(group: Group) -> list[Tensor]:
    """Return the y at which the gradients were taken: a loss's weights have looked ahead."""
    reading = group["loss"]._pending() if "loss" in group else None
    return tensors_of(group) if reading is None else reading.state[:1]
