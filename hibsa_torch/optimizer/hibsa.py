"""The optimizer's public face."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._checks import positive
from .._ranks import Ranks
from ..prox.base import ProxLike
from ..schedules import DEFAULT_GAMMA, Schedule
from ..updates import Surrogate
from . import state_format
from .builder import GroupBuilder
from .gap import stationarity_gap
from .gradients import Closure, clear, is_lightning
from .guard import POLICIES, NonFiniteGradient, Snapshot
from .iteration import Iteration
from .moves import Moves, apply, with_tensor_steps
from .state import complete_state, is_state_probe, share_state

_ATTRIBUTES = (
    *("nonfinite", "distributed", "iteration", "skipped"),
    *("_building", "_builder", "_state_is_complete", "_wrapped", "_zeroed"),
)


class HiBSA(Optimizer):
    """Hybrid block successive approximation, for min over x and max over y of f(x, y).

    f may be non-convex in x and must be concave in y. Iteration r = 1, 2, ... updates each min
    group in turn, at the newest values of those before it, and then y:

        s = lr / (1 + lr * beta_r)       x_i <- prox(x_i - s * grad_i f, s)
        t = rho / (1 + rho * gamma_r)    y   <- prox(y + t * (grad_y f - gamma_r * (y - c)), t)
                                         c   <- c + recenter * (y - c)

    Departures from the paper: its centre c stays at 0, which `recenter=0` gives; the inner ascent
    loop is our own; and `step()` without a closure has one gradient for all blocks, so it is the
    simultaneous variant. With a `RobustLoss` or `ConstrainedLoss` and one min group, `step()` is
    the paper's alternating iteration.

    Args:
        min_params: tensors, named parameters or group dicts, each group being one block. Or a
            torch optimizer, whose groups are the blocks and whose lr beta damps.
        max_params: tensors, named parameters or group dicts, or a `RobustLoss` or
            `ConstrainedLoss`. Max groups have `maximize=True` and keep rho under "lr".
        lr: the descent step. Default 0.01, or the wrapped optimizer's own.
        rho: the ascent step. Default 0.01, or 1 for a `ConstrainedLoss`.
        beta: the proximal weight on x: a number or a function of r.
        gamma: the pull of y towards c: a number or a function of r. Default r^(-1/4).
        recenter: how fast c follows y, from 0 to 1. Any positive value removes gamma's bias.
        min_prox, max_prox: each side's set and penalty, applied to each tensor.
        inner_steps: ascent steps on the y-subproblem, for f concave but not linear in y.
        min_surrogate, max_surrogate: solve a block's `Subproblem` in place of the gradient step.
        nonfinite: what a NaN or inf gradient does. "propagate" lets it into the parameters, as
            torch's optimizers do. "raise" and "skip" leave everything as it was, at the cost of
            waiting for the device and, with a closure, of a copy of the parameters.
        distributed: average y's gradients over the default process group if there is one (True),
            over the given process group, or not at all (False).

    Attributes:
        iteration: the number of steps taken.
        skipped: the number of steps that `nonfinite="skip"` left out since construction.

    Example:
        >>> x = torch.ones(1, requires_grad=True)
        >>> y = torch.ones(1, requires_grad=True)
        >>> opt = HiBSA([x], [y], lr=0.5, rho=0.5)
        >>> for _ in range(200):
        ...     loss = opt.step(lambda: x @ y)
        >>> bool(opt.stationarity_gap(lambda: x @ y) < 1e-5)
        True

    Reference:
        Lu, Tsaknakis, Hong and Chen, "Hybrid block successive approximation for one-sided
        non-convex min-max problems", IEEE Trans. Signal Processing 68 (2020).
    """

    def __init__(
        self,
        min_params: Any,
        max_params: Any,
        lr: float | Tensor | None = None,
        rho: float | Tensor | None = None,
        *,
        beta: Schedule = 0.0,
        gamma: Schedule = DEFAULT_GAMMA,
        recenter: float = 0.0,
        min_prox: ProxLike | None = None,
        max_prox: ProxLike | None = None,
        inner_steps: int = 1,
        min_surrogate: Surrogate | None = None,
        max_surrogate: Surrogate | None = None,
        nonfinite: str = "propagate",
        distributed: Ranks = True,
    ) -> None:
        if nonfinite not in POLICIES:
            raise ValueError(f"nonfinite must be one of {POLICIES}, got {nonfinite!r}")
        self.nonfinite, self.distributed = nonfinite, distributed
        self.iteration = self.skipped = 0
        self._zeroed = False
        self._wrapped = min_params if isinstance(min_params, Optimizer) else None
        self._builder = GroupBuilder(
            self._wrapped,
            {"lr": lr, "beta": beta, "prox": min_prox, "surrogate": min_surrogate},
            {"lr": rho, "gamma": gamma, "prox": max_prox, "surrogate": max_surrogate}
            | {"recenter": recenter, "inner_steps": inner_steps},
        )
        self._building = True  # torch's constructor calls add_param_group
        super().__init__(
            self._builder.first_groups(min_params, max_params), self._builder.torch_defaults
        )
        self._building = False
        if self._wrapped is not None:
            self.state.update(self._wrapped.state)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a last x-block, or with `maximize=True` a part of y. Schedules go on from r."""
        group = param_group
        if not self._building:
            group = self._builder.later_group(group, self.param_groups, max(self.iteration, 1))
        if "loss" in group and group["prox"] is not None:
            group["loss"].prox = group["prox"]
        self.param_groups.append(group)
        self._state_is_complete = False

    def step(self, closure: Closure | None = None) -> Any:
        """Take one iteration, and return the closure's first loss if there is a closure.

        The closure is called once for each min group, and `inner_steps` times for y unless y
        belongs to a loss module. It returns the loss, and may call `backward()` itself.
        """
        if torch.compiler.is_compiling():
            return self._compiled_step(closure)
        with torch.no_grad():
            if closure is not None:
                return self._closure_step(closure)
            self._simultaneous_step()
        return None

    def stationarity_gap(self, closure: Closure, *, lr: float = 1.0, rho: float = 1.0) -> Tensor:
        """Return the norm of the prox-gradient residuals (16), with no beta or gamma term.

        Calls the closure once, and leaves parameters, gradients and state as they were.
        """
        lr, rho = positive("lr", lr), positive("rho", rho)
        return stationarity_gap(closure, self.param_groups, self.distributed, lr, rho)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and what the loss modules have recorded for the next step."""
        self._zeroed = True
        if not set_to_none:
            super().zero_grad(set_to_none)
        clear(self.param_groups, keep_gradients=not set_to_none)

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the weights of any loss module. It holds no callables."""
        packed = super().state_dict()
        packed["param_groups"] = [
            state_format.pack_group(saved, group, self.iteration, self._wrapped_name())
            for saved, group in zip(packed["param_groups"], self.param_groups, strict=True)
        ]
        return {**packed, "format_version": state_format.FORMAT_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state. Proxes, surrogates and custom schedules stay this optimizer's own."""
        state_format.check_fits(state_dict, self.param_groups, self._wrapped_name())
        pairs = list(zip(state_dict["param_groups"], self.param_groups, strict=True))
        options = [state_format.unpack_group(saved, group) for saved, group in pairs]
        super().load_state_dict(state_dict)
        # Keep the same dicts: they hold the callables, and a wrapped optimizer shares them.
        self.param_groups[:] = [group for _, group in pairs]
        for (saved, group), restored in zip(pairs, options, strict=True):
            group.update(restored)
            state_format.restore_max_state(group, saved, state_dict["state"], self.state)
        self.iteration = pairs[0][0]["iteration"]
        self._state_is_complete = False
        if self._wrapped is not None:
            share_state(self.state, self._wrapped)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in _ATTRIBUTES}

    def _begin(self) -> Iteration:
        guarded = self.nonfinite != "propagate"
        return Iteration(self, self._wrapped, self.iteration + 1, self.distributed, guarded)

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
            planned = eager(self._plan)(tensor_steps=True)
            if planned is not None:
                apply(planned[1])
                eager(self._finish)(planned[0])
        return None

    def _plan(self, tensor_steps: bool = False) -> tuple[Iteration, Moves] | None:
        iteration = self._begin()
        if not self.state and is_state_probe(self.param_groups):
            iteration.step_wrapped(iteration.mins, with_prox=False)
            complete_state(self.param_groups, self.state)
            return None
        try:
            moves = iteration.simultaneous_moves()
        except NonFiniteGradient:
            if self.nonfinite == "raise":
                raise
            self._skip()
            return None
        return iteration, with_tensor_steps(moves) if tensor_steps else moves

    def _finish(self, iteration: Iteration) -> None:
        iteration.finish_simultaneous()
        self._count_step()

    def _closure_step(self, closure: Closure) -> Any:
        iteration = self._begin()
        from_lightning = is_lightning(closure)
        if from_lightning:
            self._zeroed = False
            with torch.enable_grad():
                iteration.first_loss = closure()
            if iteration.first_loss is None:
                return None
            if not self._zeroed:
                # It added to earlier micro-batches, which a second call could not repeat.
                self._simultaneous_step()
                return iteration.first_loss
        states = [self.state] + ([] if self._wrapped is None else [self._wrapped.state])
        snapshot = Snapshot(self.param_groups, states) if iteration.guarded else None
        try:
            iteration.alternate(closure, first_call_done=from_lightning)
        except BaseException as error:
            if snapshot is not None:
                snapshot.restore()
            if not (isinstance(error, NonFiniteGradient) and self.nonfinite == "skip"):
                raise
            self._skip()
        else:
            self._count_step()
        return iteration.first_loss

    def _skip(self) -> None:
        self.skipped += 1
        clear(self.param_groups, keep_gradients=True)

    def _count_step(self) -> None:
        self.iteration += 1
        if not self._state_is_complete:
            complete_state(self.param_groups, self.state)
            self._state_is_complete = True

    def _wrapped_name(self) -> str | None:
        return None if self._wrapped is None else type(self._wrapped).__name__
