"""A torch optimizer on either side. It is a black box that owns its options and its state."""

import contextlib
from collections import ChainMap
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._ranks import copy_into
from ..updates import apply_prox
from .blocks import Block
from .plain import entry_of
from .wrappable import ascends

Rates = dict[Block, tuple[Any, Any]]


def step(blocks: list[Block], rates: Rates, take_step: Callable[[], None]) -> None:
    """Step the blocks that have rates, and then apply their proxes. The other blocks rest.

    A max block is shown the gradient of f - gamma |y - c|^2 / 2, with the sign that its optimizer
    climbs by. The pull is part of the gradient, so that adaptive steps keep the fixed points.
    Under `gamma="auto"` it has no unit, and acts on y itself.
    """
    gradients = [(b, p, p.grad) for b in blocks if b.maximize or b not in rates for p in b.params]
    shown = [(block.options, _options(block, length)) for block, (length, _) in rates.items()]
    own = [(options, {key: options[key] for key in changes}) for options, changes in shown]
    try:
        for block, param, gradient in gradients:
            rests = gradient is None or block not in rates
            param.grad = None if rests else _uphill(block, param, rates[block][1])
        for options, changes in shown:
            options.update(changes)
        take_step()
    finally:
        for _, param, gradient in gradients:
            param.grad = gradient
        for options, changes in own:
            options.update(changes)
    for block, (length, _) in rates.items():
        if block.prox is not None or block.leads:
            params = [param for param in block.params if param.grad is not None]
            if params and block.leads:
                centers = [block.state[param]["center"].to(param.dtype) for param in params]
                torch._foreach_lerp_(params, centers, block.pull)
            if params and block.prox is not None:
                copy_into(params, apply_prox(block.prox, params, length))


def _options(block: Block, length: Any) -> dict[str, Any]:
    changes: dict[str, Any] = {"maximize": bool(block.own_maximize)} if block.maximize else {}
    if block.schedule != 0:
        rate = length / (1 - block.pull) if block.leads else length  # the pull follows the step
        own = block.options["lr"]
        changes["lr"] = own.clone().fill_(rate) if isinstance(own, Tensor) else rate
    return changes


def _uphill(block: Block, param: Any, gamma: Any) -> Tensor:
    gradient = param.grad
    center = None if block.schedule == 0 else entry_of(block, param)["center"]
    if center is not None and not block.leads:
        gradient = (gradient.to_dense() - gamma * (param - center)).to(gradient.dtype)
    return gradient if ascends(block.optimizer, block.own_maximize) else -gradient


@contextlib.contextmanager
def scaled(optimizers: list[Any], scale: Tensor | None, overflow: Tensor) -> Iterator[None]:
    """Within this, fused optimizers unscale their gradients and skip a step on the device."""
    for optimizer in optimizers:
        vars(optimizer).update(grad_scale=scale, found_inf=overflow)
    try:
        yield
    finally:
        for optimizer in optimizers:
            del vars(optimizer)["grad_scale"], vars(optimizer)["found_inf"]


def is_request_for_state(blocks: list[Block]) -> bool:
    """torch.distributed.checkpoint asks for state by a step with zero rates and gradients."""
    rates = [block.options.get("lr") for block in blocks]
    if any(type(rate) is float and rate for rate in rates):
        return False
    gradients = [param.grad for block in blocks for param in block.params if param.requires_grad]
    if any(tensor is None or tensor.is_meta or tensor.is_sparse for tensor in gradients):
        return False
    return not any(rates) and not any(gradient.any() for gradient in gradients)  # type: ignore[union-attr]


def shards_its_state(optimizer: Any) -> bool:
    return hasattr(optimizer, "consolidate_state_dict") and hasattr(optimizer, "optim")


def local(optimizer: Any) -> Any:
    """Return the optimizer that holds this process's state."""
    return optimizer.optim if shards_its_state(optimizer) else optimizer


class SharedState(ChainMap[Any, Any]):
    """The wrapped optimizers' own entries, and ours for the other parameters.

    Before the first step it counts as empty while any optimizer lacks state, which is when
    torch.distributed.checkpoint asks for some.
    """

    def __init__(self, ours: dict[Any, Any], optimizers: list[Any], has_stepped: bool) -> None:
        super().__init__(*(optimizer.state for optimizer in optimizers), ours)
        self._optimizers, self._has_stepped = optimizers, has_stepped

    def __bool__(self) -> bool:
        return any(self.maps) if self._has_stepped else all(self.maps[:-1])

    def __getitem__(self, key: Any) -> Any:
        return self._home(key)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._home(key)[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._home(key)[key]

    def clear(self) -> None:
        for state in self.maps:
            state.clear()

    def _home(self, key: Any) -> Any:
        for state in self.maps:
            if key in state:
                return state
        for optimizer in self._optimizers:
            if any(key is param for group in optimizer.param_groups for param in group["params"]):
                return optimizer.state
        return self.maps[-1]
