"""One iteration: read the rates, move x, move a y of tensors, end the losses' step, and count."""

import copy
import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .._ranks import copy_into, gathered, is_sharded, local_part, summed, world_size
from .._tensors import nodes_behind, squared_norms, stored_entries, widen
from ..updates import InnerAscent, Subproblem, blend, residuals, solve_surrogate
from . import wrappable, wrapped
from .blocks import Block
from .groups import Groups
from .plain import Moves, entry_of, full_precision, move_centers

Closure = Callable[[], Any]


class NonFiniteGradient(FloatingPointError):
    """Tells the guard's own error from one raised inside a closure."""


class Step:
    """Reads and checks all options first, so that a bad one is found before anything moves.

    Attributes:
        r: the iteration's number, which is a tensor where nothing may depend on the host.
        rates: each block's damped step length, and its beta or gamma.
        first_loss: what the closure's first call returned.
        max_closure: gives the loss that y lowers, if y has one of its own.
        scaler: the GradScaler for the two closures, if any.
    """

    max_closure: Closure | None = None
    scaler: Any = None

    def __init__(self, groups: Groups, guarded: bool, closure: Closure | None = None) -> None:
        self.groups, self.guarded, self.r = groups, guarded, groups.clock.next()
        self.closure: Any = closure
        self.first_loss: Any = None
        self._alternated = False
        self.rates = {block: block.rates(self.r) for block in groups.blocks}
        self._y: Any = groups.y_gradients
        self._is_eager = not torch.compiler.is_compiling()
        self._watched = self._y and self._is_eager and groups.stuck_y.steps in groups.stuck_y.DUE

    def plan(self) -> Moves:
        """Plan every update from the gradients that are there now."""
        groups, moves = self.groups, Moves()
        if self._y:
            if any(block.inner_steps > 1 for side in groups.ys for block in side):
                raise ValueError("inner_steps > 1 needs new gradients: call step(closure)")
            if self._watched:
                groups.stuck_y.before_step(self._y.params)
            self._y.pool(self._y.params)
        for loss in groups.losses if self._is_eager else ():
            loss.before_step()
        if self.guarded:
            self._guard(groups.blocks)
        for side in (groups.mins, *groups.ys):
            self._plan(side, side, moves)
        return moves

    def alternate(self, first_call_done: bool, per_batch: bool) -> None:
        """Update the x-blocks in order and then y.

        With `per_batch`, the closure is a trainer's step, which is not to be repeated lightly.
        """
        groups, mins, self._alternated = self.groups, self.groups.mins, True
        for side in groups.ys:
            if not any(param.requires_grad for block in side for param in block.params):
                raise ValueError("no max parameter has requires_grad=True, so y could never move")
            for block, param in ((b, p) for b in side for p in b.params if p in b.state):
                entry_of(block, param)  # which checks its shape
        if self._watched:
            groups.stuck_y.before_step(self._y.params)
        first, *others = groups.min_optimizers() or [None]
        together = others or per_batch or self.max_closure is not None
        alone = first is None or (not together and wrappable.steps_groups_apart(first))
        alone &= self.closure is not None
        for index, moving in enumerate([[block] for block in mins] if alone else [mins]):
            if index > 0 or not first_call_done:
                loss = self._evaluate(moving)
                self.first_loss = loss if index == 0 else self.first_loss
            for module in groups.losses if index == 0 else ():
                module.before_step()
            if self.closure is not None and self._has_overflowed(moving):
                for module in groups.losses:
                    module.skip_step()
                continue
            self._guard(moving + groups.loss_blocks)
            self._plan(mins, moving, Moves()).apply()
            for block in groups.loss_blocks:
                block.loss.end_block(block.recenter)  # type: ignore[union-attr]
        for side in groups.ys:
            self._ascend(side)
            for loss in groups.losses:  # these calls of the closure were not for the losses
                loss.skip_step()
        for param in groups.trained() if self.max_closure is not None else ():
            param.grad = None  # any that y's loss has left would join x's next pass

    def finish(self, skipped: Tensor | None = None) -> None:
        groups = self.groups
        for block, (step, weight) in self.rates.items():
            if block.loss is not None:
                rho = block.options.get("initial_lr", block.options["lr"])
                block.loss.end_step(self.r, step, weight, block.recenter, rho)
            elif block.maximize and not self._alternated:
                move_centers(block)
            if weight is not block.weight:
                block.show_weight(weight)
        if self._y:
            self._y.mark_used()
        if self._watched:
            groups.stuck_y.after_step(self._y.params, [b for side in groups.ys for b in side])
        if self._is_eager:
            groups.stuck_y.steps += 1
        groups.clock.tick(skipped)
        if not groups.has_stepped:
            groups.complete_state()
            groups.has_stepped = True

    def skip(self) -> None:
        self.groups.skipped += 1
        if self._y:
            self._y.mark_used()
        for loss in self.groups.losses:
            loss.skip_step()

    def snapshot(self) -> Callable[[], None]:
        """Return a function that brings back the present values and state."""
        groups = self.groups
        tensors = [param for block in groups.blocks for param in block.params]
        tensors += [tensor for loss in groups.losses for tensor in loss.learned()]
        values = [tensor.detach().clone() for tensor in tensors]
        ys = [(block.state, p) for side in groups.ys for block in side for p in block.params]
        entries = [copy.deepcopy(state.get(param)) for state, param in ys]
        optimizers = [wrapped.local(optimizer) for optimizer in groups.optimizers]
        states = [copy.deepcopy(optimizer.state_dict()) for optimizer in optimizers]

        def restore() -> None:
            for optimizer, saved in zip(optimizers, states, strict=True):
                optimizer.load_state_dict(saved)
            copy_into(tensors, values)
            for (state, param), entry in zip(ys, entries, strict=True):
                state.pop(param, None)
                state.update({} if entry is None else {param: entry})
            for loss in groups.losses:
                loss.note_overwritten()

        return restore

    def gap(self, lr: float, rho: float) -> Tensor:
        """Return the stationarity gap (16), and leave the gradients as they were."""
        blocks = self.groups.blocks
        gradients = [(param, param.grad) for block in blocks for param in block.params]
        undos = [loss.ledger.set_aside() for loss in self.groups.losses]
        undos += [self._y.set_aside()] if self._y else []
        try:
            self._evaluate(blocks)
            if self._y:
                self._y.pool(self._y.params)
            parts = [_residuals(block, rho if block.maximize else lr) for block in blocks]
            return squared_norms([part for own in parts for part in own]).sqrt()
        finally:
            for param, gradient in gradients:
                param.grad = gradient
            for undo in undos:
                undo()

    def _plan(self, side: list[Block], moving: list[Block], moves: Moves) -> Moves:
        if side[0].optimizer is None:
            for block in moving:
                moves.plan(block, *self.rates[block], self._solve)
        else:
            rates = {block: self.rates[block] for block in moving}
            moves.calls.append(partial(self.groups.step_wrapped, side, rates))
        return moves

    def _ascend(self, side: list[Block]) -> None:
        """Update these blocks of y at the new x. Plain ones repeat by the inner ascent."""
        rounds, inner = max(block.inner_steps for block in side), InnerAscent()
        is_inner = rounds > 1 and side[0].optimizer is None and self.max_closure is None
        is_inner &= not any(block.leads for block in side)
        anchors: dict[Block, list[Tensor]] = {}
        params = [param for block in side for param in block.params]
        for round_ in range(rounds):
            self._evaluate(side, self.max_closure)
            self._y.pool(params)
            if self._has_overflowed(side):
                continue
            self._guard(side)
            if self.max_closure is not None and (own := gradients_in(side)):
                torch._foreach_neg_([gradient for _, _, gradient in own])
            moving, moves = [block for block in side if round_ < block.inner_steps], Moves()
            if not is_inner:
                self._plan(side, moving, moves).apply()
                for block in (block for block in moving if block.leads):
                    move_centers(block)
                continue
            used: list[Any] = [(b, p) for b in side for p in b.params if p.grad is not None]
            points = [full_precision(*pair) for pair in used]
            inner.observe(points, [param.grad.to_dense() for _, param in used])
            for block in moving:
                planned = len(moves.moves)
                if len(self._plan(side, [block], moves).moves) == planned:
                    continue
                move = moves.moves[-1]
                if round_ == 0:
                    anchors[block] = blend(move.points, move.centers, move.pull)
                else:
                    step, pull = inner.coefficients(self.rates[block][0])
                    moves.moves[-1] = move._replace(centers=anchors[block], step=step, pull=pull)
            moves.apply()
        for block in (block for block in side if not block.leads):
            move_centers(block)

    def _has_overflowed(self, blocks: list[Block]) -> bool:
        """Let the scaler unscale and judge these gradients, as those of one more optimizer."""
        if self.scaler is None or not gradients_in(blocks):
            return False
        part = SimpleNamespace(param_groups=[block.options for block in blocks], step=lambda: True)
        self.groups.scaled_parts.append(part)  # the scaler knows each by its id until `update`
        return not self.scaler.step(part)

    def _evaluate(self, wanted: list[Block], closure: Closure | None = None) -> Any:
        """Call the closure and leave fresh gradients in (at least) the wanted blocks."""
        groups = self.groups
        groups.clear()
        torch.clear_autocast_cache()  # which holds casts of the weights before their step
        with torch.enable_grad():
            loss = (closure or self.closure)()
        if isinstance(loss, Tensor) and (loss.numel() != 1 or loss.is_complex()):
            raise ValueError(
                f"the closure must return a real scalar loss, got shape {tuple(loss.shape)} "
                f"and {loss.dtype}"
            )
        if any(param.grad is not None for block in groups.blocks for param in block.params):
            return loss
        if not isinstance(loss, Tensor) or not loss.requires_grad:
            raise ValueError(
                f"the closure must call backward() or return a loss with a graph, got {loss!r}"
            )
        inputs = [param for block in wanted for param in block.params if param.requires_grad]
        inputs += [module.ledger.mailbox for module in groups.losses]
        scaled = loss
        if self.scaler is not None:
            with torch.enable_grad():
                scaled = self.scaler.scale(loss)
        # DDP and FSDP reduce only once every parameter has its gradient.
        if world_size(groups.ranks) > 1 or _has_reentrant_checkpoint(loss):
            scaled.backward()
        elif inputs:
            scaled.backward(inputs=inputs)
        return loss

    def _solve(self, block: Block, params: list[Any], anchors: list[Tensor]) -> list[Tensor]:
        """Return what the block's surrogate makes of each parameter."""
        x = [param.detach() for param in self.groups.trained()]
        y = [t.detach() for other in self.groups.blocks if other.maximize for t in _point(other)]
        weight = self.rates[block][1]
        return [
            solve_surrogate(
                block.surrogate, Subproblem(p.detach(), p.grad, weight, anchor.detach(), x, y)
            )
            for p, anchor in zip(params, anchors, strict=True)
        ]

    def _guard(self, blocks: list[Block]) -> None:
        """If asked to, raise where a gradient holds NaN or inf. This waits for the device."""
        found = gradients_in(blocks) if self.guarded else []
        if not found:
            return
        largest = torch._foreach_norm([_entries(gradient) for _, _, gradient in found], math.inf)
        bad = (~torch.stack([value.to(largest[0].device) for value in largest]).isfinite()).float()
        if world_size(self.groups.ranks) > 1 and any(is_sharded(g) for _, _, g in found):
            (bad,) = summed([bad], self.groups.ranks)
        if bad.any():
            block, index, _ = found[int(bad.argmax())]
            raise NonFiniteGradient(
                f"non-finite gradient for {block.describe(index)} at iteration {self.r}; "
                "the step was not taken"
            )


def gradients_in(blocks: list[Block]) -> list[tuple[Block, int, Tensor]]:
    """Return the gradients that these blocks have, each with its block and place."""
    found = []
    for block in blocks:
        record = None if block.loss is None else block.loss.ledger.peek()
        own = [param.grad for param in block.params] if record is None else record.totals.rows[:1]
        found += [(block, index, each) for index, each in enumerate(own) if each is not None]
    return found


def _entries(gradient: Tensor) -> Tensor:
    entries = stored_entries(local_part(gradient))
    return entries if entries.numel() else entries.new_zeros(1)


def _has_reentrant_checkpoint(loss: Tensor) -> bool:
    """Such a node hides the parameters inside it, and allows only a whole backward pass."""
    return any("Checkpoint" in node.name() for node in nodes_behind(loss))


def _point(block: Block) -> list[Tensor]:
    """Return the y at which the gradients were taken."""
    terms = None if block.loss is None else block.loss.residual_terms()
    return block.tensors() if terms is None else [terms[0]]


def _residuals(block: Block, step: float) -> list[Tensor]:
    if block.loss is not None:
        if (terms := block.loss.residual_terms()) is None:
            name = type(block.loss).__name__
            raise ValueError(f"the closure did not use the {name} in training mode")
        return residuals([terms[0]], [-terms[1]], step, terms[2])
    params = [param for param in block.params if param.requires_grad]
    points = [widen(gathered(param)) for param in params]
    gradients = [
        torch.zeros_like(point) if param.grad is None else widen(gathered(param.grad).to_dense())
        for param, point in zip(params, points, strict=True)
    ]
    downhill = [-gradient for gradient in gradients] if block.maximize else gradients
    return residuals(points, downhill, step, block.prox) if params else []
