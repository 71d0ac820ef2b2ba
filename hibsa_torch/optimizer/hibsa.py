"""The optimizer's public face, and the ways into a step: plain, scaled, compiled or by closure."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from .. import _callers as callers
from .._checks import positive
from .._clock import is_capturing, refuse_capture, runs_on_device, undone_if, weight_on_device
from .._ranks import Ranks, world_size
from ..prox.base import ProxLike
from ..schedules import Schedule
from ..updates import Surrogate
from . import saving, wrappable, wrapped
from .groups import Groups
from .plain import Moves
from .step import Closure, NonFiniteGradient, Step, gradients_in

POLICIES = ("propagate", "raise", "skip")


class HiBSA(Optimizer):
    """Hybrid block successive approximation, for min over x and max over y of f(x, y).

    f may be non-convex in x and must be concave in y. Iteration r = 1, 2, ... updates each min
    group in turn, at the newest values of those before it, and then y:

        s = lr / (1 + lr * beta_r)       x_i <- prox(x_i - s * grad_i f, s)
        t = rho / (1 + rho * gamma_r)    y   <- prox(y + t * (grad_y f - gamma_r * (y - c)), t)
                                         c   <- c + recenter * (y - c)

    Departures from the paper: its centre c stays at 0, which `recenter=0` or any given gamma
    gives; the inner ascent loop is our own; and `step()` without a closure has one gradient for
    all blocks, so it is the simultaneous variant. With a `RobustLoss` or `ConstrainedLoss` and one
    min group, `step()` is the paper's alternating iteration.

    Args:
        min_params: tensors, named parameters or group dicts, each group being one block. Or a
            torch optimizer, or a list of them, whose lr beta damps.
        max_params: tensors, named parameters or group dicts, or a `RobustLoss` or
            `ConstrainedLoss`. Or a torch optimizer, which is made to ascend. Max groups have
            `maximize=True` and keep rho under "lr".
        lr: the descent step. Default 0.01, or the wrapped optimizer's own.
        rho: the ascent step, by default 0.01. A loss module's default is "auto": it then chooses
            its own step, gamma and recenter, by a rule that may improve between releases and that
            no scheduler affects. Giving rho, gamma or recenter asks for the step above instead,
            as does a prox that "auto" cannot take. A number keeps its iterates in every release.
        beta: the proximal weight on x: a number or a function of r.
        gamma: the pull of y towards c: a number or a function of r. Default r^(-1/4),
            or 0 for a wrapped optimizer. "auto" damps a game with nothing to tune: y takes six
            times its step, and is pulled back so that its long-run speed stays the same.
        recenter: how fast c follows y, from 0 to 1. Any positive value removes gamma's bias.
            Default 0.02 for "auto" and for tensors with no gamma given, and otherwise 0.
        min_prox, max_prox: each side's set and penalty, applied to each tensor.
        inner_steps: ascent steps on the y-subproblem, for f concave but not linear in y.
        min_surrogate, max_surrogate: solve a block's `Subproblem` in place of the gradient step.
        nonfinite: what a NaN or inf gradient does. "propagate" lets it into the parameters, as
            torch's optimizers do. "raise" and "skip" leave everything as it was, at the cost of
            waiting for the device and, with a closure, of a copy of the parameters.
        distributed: average y's gradients over the default process group if there is one (True),
            over the given process group or `DeviceMesh`, or not at all (False).
        capturable: keep the iteration count and the schedules on the device, so that `step()` can
            be captured in a CUDA graph or compiled whole. Rates that change must be tensors there.

    Raises:
        ValueError, TypeError: if an option is out of range, or does not suit the side it is for.

    Attributes:
        iteration: the number of steps taken.
        skipped: the number of steps that `nonfinite="skip"` left out since construction.

    Example:
        >>> x = torch.ones(1, requires_grad=True)
        >>> y = torch.ones(1, requires_grad=True)
        >>> opt = HiBSA([x], [y], lr=0.5, rho=0.5)
        >>> for _ in range(1000):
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
        rho: float | Tensor | Literal["auto"] | None = None,
        *,
        beta: Schedule = 0.0,
        gamma: Schedule | Literal["auto"] | None = None,
        recenter: float | None = None,
        min_prox: ProxLike | None = None,
        max_prox: ProxLike | None = None,
        inner_steps: int = 1,
        min_surrogate: Surrogate | None = None,
        max_surrogate: Surrogate | None = None,
        nonfinite: str = "propagate",
        distributed: Ranks = True,
        capturable: bool = False,
    ) -> None:
        if nonfinite not in POLICIES:
            raise ValueError(f"nonfinite must be one of {POLICIES}, got {nonfinite!r}")
        if capturable and nonfinite != "propagate":
            raise ValueError(
                f"nonfinite={nonfinite!r} waits for the device, so it is not capturable"
            )
        for name, schedule in (("beta", beta), ("gamma", gamma)) if capturable else ():
            weight_on_device(name, schedule, torch.ones(()))
        self.nonfinite, self.distributed, self.capturable = nonfinite, distributed, capturable
        settings: dict[bool, dict[str, Any]] = {
            False: {"lr": lr, "schedule": beta, "prox": min_prox, "surrogate": min_surrogate},
            True: {"lr": rho, "schedule": gamma, "prox": max_prox, "surrogate": max_surrogate}
            | {"recenter": recenter, "inner_steps": inner_steps},
        }
        groups = Groups(settings, distributed)
        groups.fill(min_params, max_params)
        self._start(groups)

    def _start(self, groups: Groups) -> None:
        # This is how torch restores an optimizer whose groups exist already. It sets up the hooks.
        super().__setstate__({"_groups": groups, "defaults": dict(groups.defaults)})
        self._groups, self.defaults = groups, groups.defaults
        if self.capturable:
            groups.clock.move_to(groups.trained()[0].device)
            groups.complete_state()
            for block in (block for block in groups.blocks if callable(block.schedule)):
                block.show_weight(torch.full_like(groups.clock.next(), float(block.weight)))
        if world_size(self.distributed) > 1:
            from .join import enlist  # not every build of torch has torch.distributed

            enlist(groups)

    @property
    def iteration(self) -> int:
        return self._groups.clock.read()

    @iteration.setter
    def iteration(self, value: int) -> None:
        self._groups.clock.set(value)

    @property
    def skipped(self) -> int:
        return self._groups.skipped

    @skipped.setter
    def skipped(self, value: int) -> None:
        self._groups.skipped = value

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        groups = self._groups
        if torch.compiler.is_compiling():
            return groups.dicts
        groups.relink()
        reader = callers.reader()
        if reader == "loader" and saving.must_nest_groups(groups):
            return saving.as_loader_reads(groups)[0]
        if reader == "scaler":
            for loss in groups.losses:
                loss.ledger.expire()
            if groups.y_gradients is not None:
                groups.y_gradients.before_unscaling()
        return groups.dicts

    @param_groups.setter
    def param_groups(self, given: list[dict[str, Any]]) -> None:
        given, groups = list(given), self._groups
        groups.relink()
        known = list(groups.blocks)
        groups.arrange(given)
        if callers.is_resuming_fine_tuning():
            for param in (p for b in groups.blocks if b not in known for p in b.params):
                param.requires_grad_()

    @property
    def state(self) -> Any:
        groups = self._groups
        if not torch.compiler.is_compiling() and callers.reader() == "loader":
            return saving.as_loader_reads(groups)[1]
        if not groups.optimizers:
            return groups.state
        return wrapped.SharedState(groups.state, groups.optimizers, groups.has_stepped)

    @state.setter
    def state(self, entries: Any) -> None:
        state, entries = self.state, dict(entries)
        state.clear()
        state.update(entries)

    def step(
        self, closure: Closure | None = None, max_closure: Closure | None = None, scaler: Any = None
    ) -> Any:
        """Take one iteration. With no closure, both sides use the gradients that are there.

        Args:
            closure: returns the loss, and may call `backward()` itself. It is called once for each
                x-block, and then `inner_steps` times for a y that is no loss module's.
            max_closure: returns a loss of y's own, which y lowers, as a GAN's critic does. It
                takes over the calls for y, and wrapped min optimizers count as one block.
            scaler: a `GradScaler` for the closures. A side whose gradients overflow rests. Call
                `scaler.update()` afterwards.

        Returns:
            What `closure` returned first, or None without it.

        Raises:
            RuntimeError: if a loss module's weights cannot move, as in eval mode.
            FloatingPointError: for a NaN or inf gradient, with `nonfinite="raise"`.
        """
        if torch.compiler.is_compiling():
            return self._compiled_step(closure, max_closure, scaler)
        if not self.capturable:
            refuse_capture("HiBSA, and to any optimizer that it wraps")
        with torch.set_grad_enabled(False):  # which takes half the time of no_grad
            if not (closure is max_closure is scaler is None):
                return self._closure_step(closure, max_closure, scaler)
            overflow = getattr(self, "found_inf", None)
            if overflow is None:
                self._simultaneous_step()
            else:
                self._scaled_step(getattr(self, "grad_scale", None), overflow.reshape(()))
        return None

    def _begin(self, closure: Closure | None = None, device: torch.device | None = None) -> Step:
        groups = self._groups
        groups.read()
        if self.capturable and device is None:  # the model may have moved since the last step
            device = groups.trained()[0].device
        groups.clock.move_to(device)
        return Step(groups, self.nonfinite != "propagate", closure)

    def _plan(self) -> tuple[Step, Moves] | None:
        groups = self._groups
        if not (groups.has_stepped or is_capturing()) and self._gave_state():
            return None
        step = self._begin()
        try:
            return step, step.plan()
        except NonFiniteGradient:
            if self.nonfinite == "raise":
                raise
            step.skip()
            return None

    def _gave_state(self) -> bool:
        """If this step is only a request for state, make that, and count no step."""
        groups = self._groups
        groups.relink()
        if gradients_in(groups.loss_blocks) or not wrapped.is_request_for_state(groups.blocks):
            return False
        for optimizer in (optimizer for optimizer in groups.optimizers if not optimizer.state):
            groups.step_wrapped([], {}, optimizer.step)
        groups.complete_state()
        return True

    def _simultaneous_step(self) -> None:
        if (planned := self._plan()) is not None:
            planned[1].apply()
            planned[0].finish()

    def _compiled_step(self, *closures_and_scaler: Any) -> Any:
        eager = torch.compiler.disable
        with torch.no_grad():
            if any(given is not None for given in closures_and_scaler):
                return eager(self._closure_step)(*closures_and_scaler)
            if self.capturable:
                step = self._begin()
                step.plan().apply()
                return step.finish()
            if (planned := eager(self._plan)()) is not None:
                eager(planned[1].ready_to_compile)()
                planned[1].apply()
                eager(planned[0].finish)()
        return None

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """GradScaler's name for an optimizer that needs no host synchronisation to skip a step."""
        groups = self._groups
        if callers.is_lightning_asking() or self.nonfinite != "propagate":
            return False
        groups.read()
        # A fused optimizer can skip its step on the device, and our part of y is undone there.
        return all(
            getattr(block.optimizer, "_step_supports_amp_scaling", False)
            and not (block.maximize or block.prox is not None or block.schedule != 0)
            if block.optimizer is not None or not block.maximize
            else runs_on_device(block.schedule) and block.surrogate is None
            for block in groups.blocks
        )

    def _scaled_step(self, scale: Tensor | None, overflow: Tensor) -> None:
        groups, skipped = self._groups, overflow != 0
        step = self._begin(device=overflow.device)
        for param in groups.y_gradients.params if groups.y_gradients else ():
            if scale is not None and param.grad is not None:
                param.grad = param.grad / scale.reshape(())
        undo = undone_if(skipped, groups.learned())
        with wrapped.scaled(groups.optimizers, scale, overflow):
            step.plan().apply()
        step.finish(skipped)
        undo()

    def _closure_step(self, closure: Any, max_closure: Closure | None, scaler: Any) -> Any:
        groups, step = self._groups, self._begin(closure)
        if max_closure is not None and not groups.ys:
            raise ValueError("max_closure needs tensors or an optimizer as the max side")
        if closure is None and None in (max_closure, scaler):
            raise ValueError(
                "step needs a closure for x too. Under Lightning's 16-mixed, which calls that one "
                "itself, pass scaler=trainer.scaler beside max_closure"
            )
        per_batch = callers.is_lightnings(closure)
        first_call_done, groups.scaled_parts = per_batch or closure is None, []
        if per_batch:
            if max_closure is not None:
                groups.clear()
            groups.zeroed = False
            params = [param for block in groups.blocks for param in block.params]
            closure = callers.LightningClosure(closure, params)
            with torch.enable_grad():
                loss = closure()
            step = self._begin(closure)  # its hooks may have changed the rates
            step.first_loss, per_batch = loss, not closure.left_backward_to_us
            if loss is None and not gradients_in(groups.blocks):
                return None
            if per_batch and not groups.zeroed and max_closure is None:
                # The gradients are from earlier passes too, which a second call could not repeat.
                self._simultaneous_step()
                return loss
        step.max_closure, step.scaler = max_closure, scaler
        undo = step.snapshot() if step.guarded else None
        try:
            step.alternate(first_call_done, per_batch)
        except BaseException as error:
            if undo is not None:
                undo()
            if not (isinstance(error, NonFiniteGradient) and self.nonfinite == "skip"):
                raise
            step.skip()
        else:
            step.finish()
        finally:
            torch.clear_autocast_cache()
        return step.first_loss

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a last x-block, or with `maximize=True` a part of y. Schedules go on from r.

        Of several wrapped optimizers the last takes the group, or the one under "optimizer".
        """
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        self._groups.relink()
        self._groups.add(param_group)

    @torch.no_grad()
    def stationarity_gap(self, closure: Closure, *, lr: float = 1.0, rho: float = 1.0) -> Tensor:
        """Return how far x and y are from a stationary point, which has a gap of zero.

        It is the norm of both sides' prox-gradient residuals at these steps: the paper's (16).
        Calls the closure once, and leaves parameters, gradients and state as they were.
        """
        return self._begin(closure).gap(positive("lr", lr), positive("rho", rho))

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and what the loss modules have recorded for the next step."""
        groups = self._groups
        groups.zeroed = True
        if not torch.compiler.is_compiling():
            groups.relink()
        groups.clear(set_to_none is not False)

    def train(self) -> None:
        """Put wrapped optimizers that have modes, such as schedule-free ones, in training mode."""
        for method in wrappable.methods(self._groups.optimizers, "train"):
            method()

    def eval(self) -> None:
        """Put wrapped optimizers that have modes in evaluation mode."""
        for method in wrappable.methods(self._groups.optimizers, "eval"):
            method()

    @property
    def consolidate_state_dict(self) -> Callable[..., Any]:
        """That of a wrapped ZeroRedundancyOptimizer. Trainers test whether it exists."""
        methods = wrappable.methods(self._groups.optimizers, "consolidate_state_dict")
        if not methods:
            raise AttributeError("consolidate_state_dict needs a sharded optimizer as min_params")

        def consolidate(to: int = 0) -> None:
            for method in methods:
                method(to)

        return consolidate

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the weights of any loss module. It holds no callables."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        state_dict = saving.packed(self._groups)
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            state_dict = post_hook(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state. Proxes, surrogates and custom schedules stay this optimizer's own.

        Raises:
            ValueError: if it is of another model or a later release. Nothing is then changed.
        """
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        saving.load(self._groups, state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in ("nonfinite", "distributed", "capturable")}
        return options | saving.pickled(self._groups)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.nonfinite, self.distributed = state["nonfinite"], state["distributed"]
        self.capturable = state["capturable"]
        self._start(saving.unpickled(state))
