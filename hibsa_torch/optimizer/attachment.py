"""Driving a loss module from the hooks of an optimizer that stays itself."""

import contextlib
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from .._clock import Clock, is_capturing, runs_on_device, undone_if, weight_on_device
from .._ranks import world_size
from ..losses.weighted import WeightedLoss
from ..prox.base import ProxLike
from ..schedules import DEFAULT_GAMMA, Schedule
from . import arguments, wrappable
from .gradient_watch import GradientWatch
from .groups import Options
from .sides.base import MaxSide
from .sides.max_loss import MaxLoss


def attach(
    optimizer: Any,
    loss: torch.nn.Module,
    rho: float | Tensor | Literal["auto"] | None = "auto",
    *,
    gamma: Schedule = DEFAULT_GAMMA,
    recenter: float = 0.0,
    max_prox: ProxLike | None = None,
    capturable: bool = False,
) -> "Attachment":
    """Make each step of `optimizer` update the weights of `loss` too.

    The iterates are those of `HiBSA(optimizer, loss)`, but the optimizer keeps its class, groups
    and state dict, so a trainer may do with it as it likes. From now on `loss.state_dict()` holds
    all the state of the max side. Attaching a loss again replaces its earlier attachment.

    Args:
        optimizer: a torch optimizer, or a trainer's wrapper around one.
        loss: a `RobustLoss` or `ConstrainedLoss`.
        rho, gamma, recenter, max_prox: as for `HiBSA`. No scheduler affects them.
        capturable: as for `HiBSA`. An optimizer with `capturable=True` implies it.

    Example:
        >>> from hibsa_torch import RobustLoss
        >>> x, robust = torch.zeros(1, requires_grad=True), RobustLoss(2)
        >>> opt = torch.optim.SGD([x], lr=0.05)
        >>> handle = attach(opt, robust)
        >>> for _ in range(1000):
        ...     opt.zero_grad()
        ...     robust(torch.cat([x.square(), 4 * (x - 3).square()])).backward()
        ...     opt.step()
        >>> round(x.item(), 2), handle.iteration
        (2.0, 1000)
    """
    module = arguments.loss_in(loss)
    if module is None:
        raise TypeError(
            f"attach needs a RobustLoss or ConstrainedLoss, got {type(loss).__name__}. For plain "
            "tensors as the max side, use HiBSA"
        )
    if not wrappable.is_optimizer(optimizer):
        raise TypeError(f"attach needs an optimizer first, got {type(optimizer).__name__}")
    if wrappable.drives(optimizer, module):
        raise ValueError(f"this {type(module).__name__} is the optimizer's max side already")
    options = {"lr": rho, "gamma": gamma, "recenter": recenter, "prox": max_prox}
    return Attachment(optimizer, module, options, capturable)


class Attachment:
    """What `attach` returns. The optimizer keeps it alive.

    Attributes:
        loss: the loss module.
        iteration: the number of steps taken.
    """

    def __init__(
        self, optimizer: Any, loss: WeightedLoss, options: Options, capturable: bool
    ) -> None:
        self.loss, self._layers = loss, wrappable.layers(optimizer)
        self._first_params = self._params()
        self._capturable = capturable or bool(wrappable.defaults_of(optimizer).get("capturable"))
        if self._capturable:
            weight_on_device("gamma", options["gamma"], torch.ones(()))
        self._side = MaxLoss(self, loss, MaxLoss.defaults_for(loss, options), [], r=1)
        self._hooks = self._register()
        loss.ledger.watch.belongs_to(self)
        self._side.adopt()
        loss.clock = self._clock = loss.clock or Clock()
        self._gradients = GradientWatch(self._params, loss.ledger.discard)
        if self._capturable:
            self._clock.move_to(self._first_params[0].device)
        self.ys: list[MaxSide] = [self._side]
        if world_size(loss.distributed) > 1:
            from .join import enlist  # not every build of torch has torch.distributed

            enlist(self, self._layers[-1])

    @property
    def iteration(self) -> int:
        return self._clock.read()

    @iteration.setter
    def iteration(self, steps: int) -> None:
        self._clock.set(steps)

    def remove(self) -> None:
        """Take all hooks away. The loss keeps its state, and can be attached again."""
        self.ys.clear()
        self._gradients.stop()
        while self._hooks:
            self._hooks.pop().remove()
        self.loss.ledger.watch.disown(self)

    def trained(self) -> list[Tensor]:
        """Return x: the model's tensors, and any that a trainer steps in their place."""
        return list(dict.fromkeys(self._first_params + self._params()))

    def wrapped(self) -> list[Any]:
        """Under `Join`, the optimizer answers for itself."""
        return []

    def step_as_joined(self, step_wrapped: Callable[[], None]) -> None:
        """The count is taken from another rank at the end."""

    def before_pass(self) -> None:
        """A backward pass is about to add to the loss's record."""
        self._gradients.check()

    def _params(self) -> list[Tensor]:
        groups = (group for layer in self._layers for group in layer.param_groups)
        return list(dict.fromkeys(param for group in groups for param in group["params"]))

    def _register(self) -> list[Any]:
        """Hook every layer, since a wrapper may run its own hooks or those of what it wraps."""
        hooks = []
        for layer in self._layers:
            with contextlib.suppress(AttributeError):  # some wrappers skip torch's constructor
                hooks.append(layer.register_step_post_hook(self._after_step))
        if not hooks:
            raise TypeError(f"{type(self._layers[0]).__name__} has no step hooks to attach to")
        return hooks

    def _after_step(self, optimizer: Any, *_: Any) -> None:
        # GradScaler leaves it to a fused optimizer to skip a step, and tells it so.
        overflow = getattr(optimizer, "found_inf", None)
        if torch.compiler.is_compiling():
            torch.compiler.disable(self._step)(overflow)
        else:
            self._step(overflow)

    @torch.no_grad()
    def _step(self, overflow: Tensor | None) -> None:
        side, clock = self._side, self._clock
        had_gradients = self._gradients.saw_gradient()
        self._gradients.restart()
        if not had_gradients and self.loss.ledger.peek() is None:
            # The hook runs for each layer, and under DeepSpeed for each group.
            self.loss.ledger.watch.step(recorded=False)
            return
        if is_capturing() and not self._capturable:
            raise RuntimeError(
                "a captured step would repeat today's gamma and iteration count for ever; "
                "pass capturable=True to attach"
            )
        if overflow is not None and not runs_on_device(side.group.schedule):
            if overflow.item():
                side.skip()
                return
            overflow = None
        on_device = overflow is not None or self._capturable
        clock.move_to(self.loss.weights.device if on_device else None)
        skipped = None if overflow is None else (overflow != 0).any().to(self.loss.weights.device)
        undo = None if skipped is None else undone_if(skipped, side.learned())
        r = clock.next()
        side.end_step(r, *side.group.rates(r))
        if undo is not None:
            undo()
        clock.tick(skipped)
