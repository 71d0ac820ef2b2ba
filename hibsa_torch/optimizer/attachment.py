"""Driving a loss module from the hooks of an optimizer that stays itself."""

import contextlib
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .._clock import refuse_capture, runs_on_device, undone_if, weight_on_device
from .._ranks import world_size
from ..losses.driver import Driver
from ..losses.weighted import WeightedLoss
from ..prox.base import ProxLike
from ..schedules import Schedule
from . import arguments, wrappable, wrapped
from .arguments import Options, without
from .groups import loss_block
from .saving import saved_on_host, schedule_as_data, schedule_from_data

# In the optimizer's first saved group, where it outlasts a load that comes before `attach`.
_SAVED = "attached_losses"
_MOST_WATCHED = 8


def attach(
    optimizer: Any,
    loss: torch.nn.Module,
    rho: float | Tensor | Literal["auto"] | None = None,
    *,
    gamma: Schedule | None = None,
    recenter: float | None = None,
    max_prox: ProxLike | None = None,
    capturable: bool = False,
) -> "Attachment":
    """Make each step of `optimizer` update the weights of `loss` too.

    The iterates are those of `HiBSA(optimizer, loss)`, but the optimizer keeps its class and
    groups, so a trainer may do with it as it likes. From now on its state dict and the loss's each
    hold all the state of the max side. Attaching a loss again replaces its earlier attachment.

    Args:
        optimizer: a torch optimizer, or a trainer's wrapper around one.
        loss: a `RobustLoss` or `ConstrainedLoss`.
        rho, gamma, recenter, max_prox: as for `HiBSA`. No scheduler affects them.
        capturable: as for `HiBSA`. An optimizer with `capturable=True` implies it.

    Returns:
        An `Attachment`, whose `remove()` undoes this.

    Raises:
        TypeError: if `loss` is no loss module, or the optimizer has no step hooks.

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
    options = {"lr": rho, "schedule": gamma, "recenter": recenter, "prox": max_prox}
    return Attachment(optimizer, module, options, capturable)


class Attachment(Driver):
    """What `attach` returns. The optimizer keeps it alive.

    Attributes:
        loss: the loss module.
        iteration: the number of steps taken.
    """

    clock: Any
    _saw_pass = False

    def __init__(
        self, optimizer: Any, loss: WeightedLoss, options: Options, capturable: bool
    ) -> None:
        self.loss, self._layers = loss, wrappable.layers(optimizer)
        self._first_params = self.stepped()
        self._capturable = capturable or bool(wrappable.defaults_of(optimizer).get("capturable"))
        if self._capturable:
            weight_on_device("gamma", options["schedule"], torch.ones(()))
        self._block = block = loss_block(loss, {}, options, r=1)
        self._given = options
        # ZeRO saves only the tensors of the optimizer inside it.
        saver = next(filter(wrapped.shards_its_state, self._layers), self._layers[-1])
        others = self._take_saved(saver.param_groups[0])
        self._hooks = self._register(saver)
        loss.drive(self, block.auto, block.prox, counts=True)
        self.clock = loss.clock
        saver.param_groups[0].pop(_SAVED, None)
        saver.param_groups[0].update(others)
        self._load()
        if self._capturable:
            self.clock.move_to(self._first_params[0].device)
        if world_size(loss.distributed) > 1:
            from .join import enlist  # not every build of torch has torch.distributed

            enlist(self)

    @property
    def iteration(self) -> int:
        return self.clock.read()

    @iteration.setter
    def iteration(self, steps: int) -> None:
        self.clock.set(steps)

    def remove(self) -> None:
        """Take away all hooks and `max_prox`. The loss keeps its state for another `attach`."""
        while self._hooks:
            self._hooks.pop().remove()
        self.loss.release(self)

    @property
    def losses(self) -> list[Any]:  # type: ignore[override]
        return [self.loss] if self._hooks else []

    def stepped(self) -> list[Tensor]:
        groups = (group for layer in self._layers for group in layer.param_groups)
        return list(dict.fromkeys(param for group in groups for param in group["params"]))

    def trained(self) -> list[Tensor]:
        return list(dict.fromkeys(self._first_params + self.stepped()))

    def min_groups(self) -> list[Options]:
        return self._layers[0].param_groups

    def __getstate__(self) -> dict[str, Any]:
        return {"loss": self.loss}  # a copied optimizer has no hooks

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.loss, self.clock, self._hooks = state["loss"], state["loss"].clock, []

    def _register(self, saver: Any) -> list[Any]:
        """Hook every layer, since a wrapper may run its own hooks or those of what it wraps."""
        hooks = []
        for layer in self._layers:
            with contextlib.suppress(AttributeError):  # some wrappers skip torch's constructor
                hooks.append(layer.register_step_pre_hook(self._before_step))
                hooks.append(layer.register_step_post_hook(self._after_step))
        if not hooks:
            raise TypeError(f"{type(self._layers[0]).__name__} has no step hooks to attach to")
        # A step counts if a backward pass came before it. One may leave some parameters out.
        trained = [param for param in self._first_params if param.requires_grad and param.is_leaf]
        for param in trained[:: -max(1, -(-len(trained) // _MOST_WATCHED))]:
            hooks.append(param.register_hook(unserializable_hook(partial(self._note_pass))))
        with contextlib.suppress(AttributeError):
            hooks.append(saver.register_state_dict_post_hook(self._save))
            hooks.append(saver.register_load_state_dict_pre_hook(self._before_load))
            hooks.append(saver.register_load_state_dict_post_hook(self._load))
        return hooks

    def _note_pass(self, _gradient: Tensor) -> None:
        self._saw_pass = True

    def _save(self, _optimizer: Any, state_dict: dict[str, Any]) -> None:
        # torch.distributed.checkpoint demands each key of a fresh state dict from old files.
        if self.iteration:
            first, block = state_dict["param_groups"][0], self._block
            schedule = schedule_as_data(block.schedule)
            settings = block.options["lr"], schedule, block.weight, block.recenter
            own = (type(self.loss).__name__, self.iteration, saved_on_host(self.loss), settings)
            first[_SAVED] = (*first.get(_SAVED, ()), own)

    def _before_load(self, _optimizer: Any, state_dict: dict[str, Any]) -> None:
        first, *groups = state_dict["param_groups"]
        state_dict["param_groups"] = [without(first, _SAVED) | self._take_saved(first), *groups]

    def _take_saved(self, group: Options) -> Options:
        """Check and keep this loss's entry of a saved group. Return the other losses'."""
        entries = list(group.get(_SAVED, ()))
        kinds, kind = [entry[0] for entry in entries], type(self.loss).__name__
        self._saved = entries.pop(kinds.index(kind)) if kind in kinds else None
        if self._saved is not None:
            saved, (rho, schedule, gamma, recenter) = self._saved[2:]
            self.loss.check_saved(saved)
            self._saved_settings: Options = {}
            if self._block.is_default and not saved["auto"]:
                gamma = schedule_from_data("gamma", schedule, gamma)
                self._saved_settings = {"lr": rho, "schedule": gamma, "recenter": recenter}
        return {_SAVED: tuple(entries)} if entries else {}

    def _load(self, *_: Any) -> None:
        saved, self._saved = self._saved, None
        if saved is not None:
            if self._block.is_default:
                settings = self._given | self._saved_settings
                self._block = block = loss_block(self.loss, {}, settings, r=1)
                block.is_default = True
                self.loss.drive(self, block.auto, block.prox, counts=True)
            self.iteration = saved[1]
            self.loss.restore(saved[2])

    def _before_step(self, *_: Any) -> None:
        if not torch.compiler.is_compiling():
            self.loss.before_step()

    def _after_step(self, optimizer: Any, *_: Any) -> None:
        # GradScaler leaves it to a fused optimizer to skip a step, and tells it so.
        overflow = getattr(optimizer, "found_inf", None)
        if torch.compiler.is_compiling():
            torch.compiler.disable(self._step)(overflow)
        else:
            self._step(overflow)

    @torch.no_grad()
    def _step(self, overflow: Tensor | None) -> None:
        loss, block, clock, ledger = self.loss, self._block, self.clock, self.loss.ledger
        saw_pass, self._saw_pass = self._saw_pass, False
        if not saw_pass and ledger.peek() is None:
            # The hook runs for each layer, and under DeepSpeed for each group.
            ledger.watch.step(recorded=False)
            return
        if not self._capturable:
            refuse_capture("attach")
        if overflow is not None and not runs_on_device(block.schedule):
            if overflow.item():
                loss.skip_step()
                return
            overflow = None
        on_device = overflow is not None or self._capturable
        clock.move_to(loss.weights.device if on_device else None)
        skipped = None if overflow is None else (overflow != 0).any().to(loss.weights.device)
        undo = None if skipped is None else undone_if(skipped, loss.learned())
        r = clock.next()
        loss.end_step(r, *block.rates(r), block.recenter, block.options["lr"])
        if undo is not None:
            undo()
        clock.tick(skipped)
