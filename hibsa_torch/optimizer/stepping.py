"""The ways into one iteration: plain, with a closure, under GradScaler, or compiled."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._clock import is_capturing, runs_on_device, undone_if
from .._ranks import Ranks
from ..stacks import workarounds
from .guard import NonFiniteGradient
from .iteration import Closure, Iteration
from .moves import Moves, apply, ready_to_compile
from .problem import Problem


class Stepping(Optimizer):
    """The part of `HiBSA` that takes a step."""

    _problem: Problem
    nonfinite: str
    distributed: Ranks
    capturable: bool

    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return the closure's first loss if there is a closure.

        The closure is called once for each x-block, and `inner_steps` times for y unless y
        belongs to a loss module. It returns the loss, and may call `backward()` itself.
        """
        if torch.compiler.is_compiling():
            return self._compiled_step(closure)
        if not self.capturable and is_capturing():
            raise RuntimeError(
                "a captured step would repeat today's gamma and iteration count for ever; "
                "pass capturable=True to HiBSA, and to any optimizer that it wraps"
            )
        with torch.set_grad_enabled(False):  # which takes half the time of no_grad
            if closure is not None:
                return self._closure_step(closure)
            overflow = getattr(self, "found_inf", None)
            if overflow is None:
                self._simultaneous_step()
            else:
                self._scaled_step(getattr(self, "grad_scale", None), overflow)
        return None

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """GradScaler's name for an optimizer that needs no host synchronisation to skip a step."""
        problem = self._problem
        if workarounds.is_lightning_asking() or self.nonfinite != "propagate":
            return False
        plain = all(runs_on_device(g.schedule) and g.surrogate is None for g in problem.groups())
        sides: list[Any] = problem.sides()
        return plain and all(side.handles_scaling() for side in sides)

    def _scaled_step(self, scale: Tensor | None, overflow: Tensor) -> None:
        overflow = overflow.reshape(())  # FSDP's has a dimension
        problem, skipped = self._problem, overflow != 0
        problem.clock.move_to(overflow.device)
        for param in (param for y in problem.ys for param in y.params()):
            if scale is not None and param.grad is not None:
                param.grad = param.grad / scale.reshape(())
        undo = undone_if(skipped, [tensor for y in problem.ys for tensor in y.learned()])
        iteration = self._begin(on_device=True)
        with problem.x.scaled(scale, overflow):
            apply(iteration.simultaneous_moves())
        iteration.finish()
        undo()
        problem.count_step(skipped)

    def _begin(self, closure: Closure | None = None, on_device: bool = False) -> Iteration:
        problem, guarded = self._problem, self.nonfinite != "propagate"
        problem.groups()
        problem.check_rates()
        if not on_device:  # the model may have moved since the last step
            problem.clock.move_to(problem.x.params()[0].device if self.capturable else None)
        r = problem.clock.next()
        return Iteration(problem.x, problem.ys, r, self.distributed, guarded, closure)

    def _simultaneous_step(self) -> None:
        planned = self._plan()
        if planned is not None:
            apply(planned[1])
            self._finish(planned[0])

    def _compiled_step(self, closure: Closure | None) -> Any:
        eager = torch.compiler.disable
        with torch.no_grad():
            if closure is not None:
                return eager(self._closure_step)(closure)
            if self.capturable:
                iteration = self._begin()
                apply(iteration.simultaneous_moves())
                return self._finish(iteration)
            planned = eager(self._plan)(compiled=True)
            if planned is not None:
                apply(planned[1])
                eager(self._finish)(planned[0])
        return None

    def _plan(self, compiled: bool = False) -> tuple[Iteration, Moves] | None:
        if not self._problem.state and workarounds.is_checkpointer_calling():
            self._problem.x.create_state()
            self._problem.complete_state()
            return None
        iteration = self._begin()
        try:
            moves = iteration.simultaneous_moves()
        except NonFiniteGradient:
            if self.nonfinite == "raise":
                raise
            self._skip(iteration)
            return None
        return iteration, ready_to_compile(moves) if compiled else moves

    def _closure_step(self, closure: Closure) -> Any:
        iteration = self._begin(closure)
        first_call_done = per_batch = workarounds.is_lightning(closure)
        if first_call_done:
            self._problem.zeroed = False
            params = [param for side in iteration.sides for param in side.params()]
            closure = workarounds.LightningClosure(closure, params)
            with torch.enable_grad():
                loss = closure()
            iteration = self._begin(closure)  # its hooks may have changed the rates
            iteration.first_loss, per_batch = loss, not closure.left_backward_to_us
            if loss is None and not iteration.gradients():
                return None
            if per_batch and not self._problem.zeroed:
                # The gradients are from earlier passes too, which a second call could not repeat.
                self._simultaneous_step()
                return loss
        undos = [side.snapshot() for side in iteration.sides if iteration.guarded]
        try:
            iteration.alternate(first_call_done, per_batch)
        except BaseException as error:
            for undo in undos:
                undo()
            if not (isinstance(error, NonFiniteGradient) and self.nonfinite == "skip"):
                raise
            self._skip(iteration)
        else:
            self._finish(iteration)
        return iteration.first_loss

    def _skip(self, iteration: Iteration) -> None:
        self._problem.skipped += 1
        iteration.forget_records()

    def _finish(self, iteration: Iteration) -> None:
        iteration.finish()
        self._problem.count_step()
