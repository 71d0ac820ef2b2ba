"""The optimizer's list of groups, and the block behind each."""

import contextlib
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from .. import _callers as callers
from .._clock import Clock
from .._ranks import Ranks, is_sharded
from ..losses.driver import Driver
from ..losses.weighted import WeightedLoss
from . import arguments, wrappable, wrapped
from .arguments import Options, without
from .blocks import Block
from .mistakes import RhoKeeper, StuckYDetector, check_inner_step
from .plain import entry_of
from .y_gradients import YGradients

STATELESS = "stateless"


class Groups(Driver):
    """Everything of a `HiBSA` that changes, kept apart because Lightning's wrapper copies it.

    Args:
        settings: by `maximize`, those of a group that gives none of its own.

    Attributes:
        dicts: the optimizer's `param_groups`, which others may change. `blocks` has their order.
        defaults: the optimizer's `defaults`.
        mins, loss_blocks: the blocks of x, and those of loss modules.
        ys: the other blocks, in one list for each wrapped optimizer and one for plain tensors.
        zeroed: whether `zero_grad` was called since this was last set to False.
        stepping: whether a wrapped optimizer's step is now running on HiBSA's behalf.
    """

    def __init__(self, settings: dict[bool, Options], ranks: Ranks) -> None:
        self.settings, self.ranks = settings, ranks
        self.dicts: list[Options] = []
        self.blocks: list[Block] = []
        self.defaults: Options = {}
        self.state: dict[Any, Any] = defaultdict(dict)
        self.clock, self.skipped = Clock(), 0
        self.zeroed = self.stepping = self.has_stepped = False
        self.y_gradients: YGradients | None = None
        self.scaled_parts: list[Any] = []
        self.stuck_y, self.rho_keeper = StuckYDetector(), RhoKeeper()
        self._wrapped_settings: dict[Any, tuple[bool, Options]] = {}
        self._sort()

    def fill(self, min_params: Any, max_params: Any) -> None:
        """Build the blocks, and take charge of the user's objects once all have been accepted."""
        blocks: list[Block] = []
        items, settings = arguments.items_of("min_params", min_params), self.settings[False]
        if all(wrappable.is_optimizer(item) for item in items):
            for optimizer in items:
                blocks += self._wrap(optimizer, False, settings, blocks)
            first, *others = (wrappable.defaults_of(optimizer) for optimizer in items)
            self.defaults |= {k: v for k, v in first.items() if all(k in each for each in others)}
            self.defaults.setdefault("lr", blocks[0].options.get("lr"))
        else:
            self.defaults["lr"] = arguments.checked_step("lr", settings["lr"])
            for given in arguments.as_groups("min_params", items):
                blocks.append(self._own_block(given, blocks))
        if not any(block.params for block in blocks):
            raise ValueError("min_params is empty")
        items, settings = arguments.items_of("max_params", max_params), self.settings[True]
        others = [item for item in items if not wrappable.is_optimizer(item)]
        if others:  # rho is for those, and so is a recenter that comes with no gamma
            settings = settings | {"lr": None}
            settings |= {"recenter": None} if settings["schedule"] is None else {}
        for optimizer in filter(wrappable.is_optimizer, items):
            blocks += self._wrap(optimizer, True, settings, blocks)
        for given in arguments.as_groups("max_params", others):
            blocks.append(self._own_block(given, blocks))
        if not any(block.tensors() for block in blocks if block.maximize):
            raise ValueError("max_params is empty")
        self.adopt(blocks)

    def adopt(self, blocks: list[Block]) -> None:
        """List these blocks last."""
        known = self.optimizers
        self.blocks += blocks
        for block in blocks:
            if block.optimizer is None:
                block.state = self.state
                if block.maximize and "betas" in self.defaults:  # OneCycleLR looks in every group
                    block.options.setdefault("betas", self.defaults["betas"])
            else:
                settings = block.maximize, block.settings()
                self._wrapped_settings.setdefault(block.optimizer, settings)
            block.show()
        self._sort()
        self.rho_keeper.note(blocks)
        for block in blocks:
            if block.loss is not None:
                block.loss.drive(self, block.auto, block.prox, counts=False)
        for optimizer in (optimizer for optimizer in self.optimizers if optimizer not in known):
            self._hook_into(optimizer)

    def add(self, given: Options) -> None:
        """Add a last block of x or part of y, or raise and change nothing."""
        optimizers = self.min_optimizers()
        if given.get("maximize") or not optimizers:
            self.adopt([self._own_block(dict(given), self.blocks)])
            return
        given = without(given, "maximize")
        optimizer = given.pop("optimizer", optimizers[-1])
        if optimizer not in optimizers:
            raise ValueError(f"'optimizer' must be one that HiBSA wraps, got {optimizer!r}")
        options = given | arguments.listed(given["params"])
        if len(optimizers) == 1:  # the user may have changed `defaults` since
            options = self.defaults | options
        self._wrapped_block(optimizer, options, self.blocks)
        if names := options.pop("param_names", None):
            options["params"] = list(zip(names, options["params"], strict=True))
        optimizer.add_param_group(options)
        self.relink()

    def relink(self) -> None:
        """Follow the lists of groups, ours and the wrapped optimizers', after others' changes."""
        if self._identities() == self._known:
            return
        given, before = list(self.dicts), [block.options for block in self.blocks]
        is_changed = list(map(id, given)) != list(map(id, before))
        for optimizer in self.optimizers:
            self._follow(optimizer)
        self._sort()
        if is_changed:
            self.arrange(given)

    def arrange(self, given: list[Options]) -> None:
        """Make these the groups. Copies of present ones update them, and others are added."""
        with_tensors = [id(block.options) for block in self.blocks if block.params]
        if len(given) < len(self.blocks) and list(map(id, given)) == with_tensors:
            callers.refuse_deepspeed()
        unclaimed, wanted = list(self.blocks), []
        for options in given:
            found = (b for b in unclaimed if b.maximize == bool(options.get("maximize")))
            block = _block_for(options, list(found))
            if block is None:
                derived = ("betas", "momentum") if options.get("maximize") else ()
                self.add(without(options, *derived))
                block = self.blocks[-1]
            else:
                unclaimed.remove(block)
                # A copy's beta or gamma is a past value of any schedule.
                stale = ("params", block.weight_name if callable(block.schedule) else None)
                block.options.update(without(options, *stale))
            wanted.append(block)
        for block in unclaimed:
            if block.optimizer is not None:
                own = block.optimizer.param_groups
                own[:] = [options for options in own if options is not block.options]
            elif block.loss is not None:
                block.loss.release(self)
        self.blocks = wanted
        self._sort()

    def read(self) -> None:
        """Adopt or refuse all that has been written into the groups."""
        if is_eager := not torch.compiler.is_compiling():
            self.relink()
        for block in self.blocks:
            block.read()
        for block in self._with_rho if is_eager else ():
            if block.options["lr"] is not self.rho_keeper.seen.get(block):
                self.rho_keeper.check(self.mins, self._with_rho)
                break

    def set_rule(self, block: Block, auto: bool) -> None:
        """Let a loss go on under a file's kind of rho."""
        block.auto = auto
        block.loss.drive(self, auto, block.prox, counts=False)  # type: ignore[union-attr]
        self._sort()

    def step_wrapped(self, blocks: list[Block], rates: wrapped.Rates, stand_in: Any = None) -> None:
        """Step the optimizers of these blocks, or let something else stand in for their step."""

        def take_step() -> None:
            for optimizer in dict.fromkeys([block.optimizer for block in blocks]):
                optimizer.step()

        self.stepping = True
        try:
            wrapped.step(blocks, rates, stand_in or take_step)
        finally:
            self.stepping = False

    def complete_state(self) -> None:
        """Give each parameter an entry, or torch.distributed.checkpoint would step to get one."""
        for block in self.blocks:
            for param in block.params:
                if block.maximize and block.optimizer is None:
                    entry_of(block, param)
                elif param not in self.state:
                    self.state[param] = {STATELESS: True}

    def clear(self, set_to_none: bool = True) -> None:
        """Drop the gradients, and what the loss modules have recorded."""
        for optimizer in self._clear_themselves if set_to_none else ():
            optimizer.zero_grad()
        for block in self.blocks:
            for param in block.options["params"]:
                if set_to_none:
                    param.grad = None
                elif param.grad is not None:
                    if param.grad.requires_grad:
                        param.grad = param.grad.detach()
                    param.grad.zero_()
        for loss in self.losses:
            loss.ledger.reset()
        if self.y_gradients is not None:
            self.y_gradients.forget()

    def min_groups(self) -> list[Options]:
        return [block.options for block in self.mins]

    def min_optimizers(self) -> list[Any]:
        return [o for o in self.optimizers if not self._wrapped_settings[o][0]]

    def learned(self) -> list[Tensor]:
        found = super().learned()
        for block in (block for side in self.ys for block in side):
            for param in (param for param in block.params if not is_sharded(param)):
                has_state = block.optimizer is None or block.schedule != 0
                found += [param, *(entry_of(block, param).values() if has_state else ())]
        return found

    def _identities(self) -> list[int]:
        found = list(map(id, self.dicts))
        for optimizer in self.optimizers:
            found += map(id, optimizer.param_groups)
        return found

    def _sort(self) -> None:
        """Derive from `blocks` all that lists them."""
        blocks = self.blocks
        self.dicts[:] = [block.options for block in blocks]
        self.mins = [block for block in blocks if not block.maximize]
        self.loss_blocks = [block for block in blocks if block.loss is not None]
        self.losses = [block.loss for block in blocks if block.loss is not None]
        owners = dict.fromkeys(block.optimizer for block in blocks)
        self.optimizers = [optimizer for optimizer in owners if optimizer is not None]
        tensors = [block for block in blocks if block.maximize and block.loss is None]
        sides = ([b for b in tensors if b.optimizer is o] for o in (*self.optimizers, None))
        self.ys = [side for side in sides if side]
        self._with_rho = [b for b in blocks if b.maximize and b.optimizer is None and not b.auto]
        usual = torch.optim.Optimizer.zero_grad
        self._clear_themselves = [o for o in self.optimizers if type(o).zero_grad is not usual]
        self._known = self._identities()
        if tensors or self.y_gradients is not None:
            self.y_gradients = self.y_gradients or YGradients(self.trained, self.ranks)
            self.y_gradients.follow([param for block in tensors for param in block.params])

    def _follow(self, optimizer: Any) -> None:
        """A load replaces an optimizer's dicts, and its own methods may add or drop some."""
        unclaimed, new = [block for block in self.blocks if block.optimizer is optimizer], []
        for options in optimizer.param_groups:
            if (block := _block_for(options, unclaimed)) is None:
                new.append(options)
                continue
            unclaimed.remove(block)
            if block.options is not options:
                block.read()
                block.options = options
                block.show()
        self.blocks = [block for block in self.blocks if block not in unclaimed]
        for options in new:
            self.adopt([self._wrapped_block(optimizer, options, self.blocks)])

    def _wrap(
        self, optimizer: Any, maximize: bool, settings: Options, taken: list[Block]
    ) -> list[Block]:
        wrappable.check_wrappable(optimizer, settings["lr"], maximize)
        self._wrapped_settings[optimizer] = maximize, settings | {"lr": None}
        blocks: list[Block] = []
        for options in optimizer.param_groups:
            blocks.append(self._wrapped_block(optimizer, options, taken + blocks))
        return blocks

    def _wrapped_block(self, optimizer: Any, options: Options, taken: list[Block]) -> Block:
        maximize, settings = self._wrapped_settings[optimizer]
        arguments.check_tensors(options, maximize, [(b.options, b.maximize) for b in taken])
        return Block(options, maximize, settings, max(self.clock.read(), 1), optimizer)

    def _own_block(self, options: Options, taken: list[Block]) -> Block:
        maximize, r = bool(options.get("maximize")), max(self.clock.read(), 1)
        loss = arguments.loss_in(options["params"]) if maximize else None
        settings = self.settings[maximize] | ({} if maximize else {"lr": self.defaults["lr"]})
        if loss is not None:
            if any(other.loss is loss for other in taken):
                raise ValueError(f"this {type(loss).__name__} is already in the optimizer")
            return loss_block(loss, options, settings, r)
        options |= arguments.listed(options["params"])
        arguments.check_tensors(options, maximize, [(b.options, b.maximize) for b in taken])
        return Block(options, maximize, settings, r)

    def _hook_into(self, optimizer: Any) -> None:
        wrappable.IN_SERVICE.add(optimizer)
        for layer in wrappable.layers(optimizer):
            with contextlib.suppress(AttributeError):  # some wrappers skip torch's constructor
                layer.register_state_dict_post_hook(self._hide_our_keys)
                if optimizer in self.min_optimizers():
                    layer.register_step_pre_hook(self._before_inner_step)

    def _before_inner_step(self, optimizer: Any, *_: Any) -> None:
        if not (self.stepping or torch.compiler.is_compiling()):
            check_inner_step(self, optimizer)

    def _hide_our_keys(self, optimizer: Any, state_dict: dict[str, Any]) -> None:
        """Another optimizer, or another HiBSA, may load what a wrapped one saves itself."""
        saved = state_dict["param_groups"]
        for place, options in enumerate(optimizer.param_groups):
            if block := _block_for(options, self.blocks):
                saved[place] = block.as_its_own(saved[place])


def loss_block(loss: WeightedLoss, options: Options, settings: Options, r: int) -> Block:
    """Its group has no tensors: trainers would clip them, checkpointers seek them in the model."""
    settings = settings | {"surrogate": None, "inner_steps": 1}
    if settings["recenter"] == 0:  # only in its group does a zero replace the loss's own default
        settings["recenter"] = loss.group_defaults.get("recenter", 0.0)
    return Block(options | {"params": []}, True, settings, r, loss=loss)


def _block_for(options: Options, blocks: list[Block]) -> Block | None:
    """Return the block of which this is the group, or else one of whose group it is a copy."""
    params = options["params"]
    same = list(map(id, params)) if isinstance(params, list) else None
    found = [block for block in blocks if block.options is options]
    found += [block for block in blocks if list(map(id, block.params)) == same]
    return found[0] if found else None
