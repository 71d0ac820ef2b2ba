"""The optimizer's public face."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from .._checks import positive
from .._clock import weight_on_device
from .._ranks import Ranks, world_size
from ..prox.base import ProxLike
from ..schedules import DEFAULT_GAMMA, Schedule
from ..stacks import workarounds
from ..updates import Surrogate
from .guard import POLICIES
from .iteration import Closure
from .problem import Problem
from .saving import state_format
from .stepping import Stepping


class HiBSA(Stepping):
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
            torch optimizer, or a list of them, whose lr beta damps.
        max_params: tensors, named parameters or group dicts, or a `RobustLoss` or
            `ConstrainedLoss`. Or a torch optimizer, which is made to ascend. Max groups have
            `maximize=True` and keep rho under "lr".
        lr: the descent step. Default 0.01, or the wrapped optimizer's own.
        rho: the ascent step. Default 0.01, or 1 for a `ConstrainedLoss`. With "auto", a loss
            module chooses its own step, gamma and recenter, and no scheduler affects them. Its
            rule may improve between releases, while a number keeps its iterates.
        beta: the proximal weight on x: a number or a function of r.
        gamma: the pull of y towards c: a number or a function of r. Default r^(-1/4),
            or 0 for a wrapped optimizer.
        recenter: how fast c follows y, from 0 to 1. Any positive value removes gamma's bias.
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
        rho: float | Tensor | Literal["auto"] | None = None,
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
        problem = Problem(
            min_params,
            max_params,
            {"lr": lr, "beta": beta, "prox": min_prox, "surrogate": min_surrogate},
            {"lr": rho, "gamma": gamma, "prox": max_prox, "surrogate": max_surrogate}
            | {"recenter": recenter, "inner_steps": inner_steps},
            distributed,
        )
        # This is how torch restores an optimizer whose groups exist already. It sets up the hooks.
        self.__setstate__({"_problem": problem, "defaults": dict(problem.x.defaults)})
        self.defaults = problem.x.defaults
        if capturable:
            problem.clock.move_to(problem.x.params()[0].device)
            problem.complete_state()

    @property
    def iteration(self) -> int:
        return self._problem.iteration

    @iteration.setter
    def iteration(self, value: int) -> None:
        self._problem.iteration = value

    @property
    def skipped(self) -> int:
        return self._problem.skipped

    @skipped.setter
    def skipped(self, value: int) -> None:
        self._problem.skipped = value

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        problem = self._problem
        problem.groups()
        if workarounds.is_checkpoint_loader_reading() and self._must_nest_groups():
            return self._checkpoint_layout()[0]
        return problem.views

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        known = list(self._problem.groups())
        self._problem.arrange(list(groups))
        if workarounds.is_resuming_fine_tuning():
            for group in self._problem.groups():
                for param in () if group in known else group.params:
                    param.requires_grad_()

    @property
    def state(self) -> Any:
        if workarounds.is_checkpoint_loader_reading():
            return self._checkpoint_layout()[1]
        return self._problem.shared_state()

    @state.setter
    def state(self, entries: Any) -> None:
        state, entries = self.state, dict(entries)
        state.clear()
        state.update(entries)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a last x-block, or with `maximize=True` a part of y. Schedules go on from r.

        Of several wrapped optimizers the last takes the group, or the one under "optimizer".
        """
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        self._problem.groups()
        self._problem.add(param_group)

    @torch.no_grad()
    def stationarity_gap(self, closure: Closure, *, lr: float = 1.0, rho: float = 1.0) -> Tensor:
        """Return the norm of the prox-gradient residuals (16), with no beta or gamma term.

        Calls the closure once, and leaves parameters, gradients and state as they were.
        """
        return self._begin(closure).gap(positive("lr", lr), positive("rho", rho))

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and what the loss modules have recorded for the next step."""
        problem = self._problem
        problem.zeroed = True
        problem.x.refresh(problem.clock)
        for side in problem.sides():
            side.clear(set_to_none is not False)

    def train(self) -> None:
        """Put wrapped optimizers that have modes, such as schedule-free ones, in training mode."""
        for method in self._problem.methods("train"):
            method()

    def eval(self) -> None:
        """Put wrapped optimizers that have modes in evaluation mode."""
        for method in self._problem.methods("eval"):
            method()

    @property
    def consolidate_state_dict(self) -> Callable[..., Any]:
        """That of a wrapped ZeroRedundancyOptimizer. Trainers test whether it exists."""
        methods = self._problem.methods("consolidate_state_dict")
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
        state_dict = self._saved()
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            state_dict = post_hook(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state. Proxes, surrogates and custom schedules stay this optimizer's own."""
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        self._problem.load(state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __getstate__(self) -> dict[str, Any]:
        names = ("_problem", "defaults", "nonfinite", "distributed", "capturable")
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state["_builder"].migrated(state) if "_builder" in state else state)
        for side in self._problem.sides():
            side.watch(self._problem)
        if world_size(self.distributed) > 1:
            from .join import enlist  # not every build of torch has torch.distributed

            enlist(self._problem, self)

    def _saved(self) -> dict[str, Any]:
        if workarounds.is_checkpointer_calling():
            if self.capturable and not self.iteration:  # our own state hid that x has none
                self._problem.x.create_state()
            self._problem.complete_state()
        saved = self._problem.save()
        return state_format.without_tensorless_groups(saved) if self._must_nest_groups() else saved

    def _must_nest_groups(self) -> bool:
        tensorless = sum(not group.params for group in self._problem.groups())
        return workarounds.checkpointer_drops_tensorless_groups(tensorless)

    def _checkpoint_layout(self) -> tuple[list[dict[str, Any]], dict[Tensor, Any]]:
        """Return groups and state with the keys of a state dict, by which the loader reads one."""
        saved = self._saved()
        params = [param for group in self._problem.groups() for param in group.params]
        groups = [g | {"params": [params[i] for i in g["params"]]} for g in saved["param_groups"]]
        return groups, {params[index]: entry for index, entry in saved["state"].items()}
