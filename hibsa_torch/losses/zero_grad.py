"""Noticing that x's gradients were cleared. Loops do that in many ways, and none has a hook."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Variable
from torch.utils.hooks import unserializable_hook

from .._ranks import local_part, world_size
from .._tensors import is_on_host, is_short_on_host


def after_backward(callback: Callable[[], None]) -> None:
    """Run it if the backward pass under way succeeds, after the callbacks of DDP and FSDP."""
    queue = Variable._execution_engine.queue_callback
    queue(partial(queue, callback) if world_size(True) > 1 else callback)


class ZeroGradDetector:
    """Compares one small gradient, as a backward pass begins, with what the last one left.

    Args:
        params: returns the tensors that the optimizer now steps.
        on_clearing: is told that the gradients were cleared, or on a device whether they were.

    Attributes:
        noted: that gradient's version, and whether it was nonzero. None ends the comparing.
    """

    def __init__(
        self, params: Callable[[], list[Tensor]], on_clearing: Callable[[bool | Tensor], None]
    ) -> None:
        self._params, self._on_clearing = params, on_clearing
        self.noted: tuple[int, Any] | None = None
        self.witness: Any = None
        self._hook: Any = None
        self._checked_pass = -1

    def stop(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        self.witness = self._hook = self.noted = None

    __del__ = stop

    def note(self) -> None:
        """Look at the gradient that a backward pass has left."""
        gradient = None if self.witness is None else _gradient_of(self.witness)
        if gradient is None:
            self.stop()
            having = [param for param in self._params() if _gradient_of(param) is not None]
            # Of the last two, one is the output's bias, whose gradient is seldom zero by right.
            last = [param for param in having if param.requires_grad and param.is_leaf][-2:]
            if not last:
                return
            self.witness = min(last, key=lambda param: param.numel())
            hook = unserializable_hook(partial(_before_accumulating, weakref.ref(self)))
            self._hook, gradient = self.witness.register_hook(hook), _gradient_of(self.witness)
        self.noted = gradient._version, _is_nonzero(gradient)

    def check(self) -> None:
        """Look at it again, before another pass adds to it."""
        this_pass = torch._C._current_graph_task_id()
        if self.noted is None or this_pass == self._checked_pass != -1:
            return
        self._checked_pass, (version, was_nonzero) = this_pass, self.noted
        if (gradient := _gradient_of(self.witness)) is None:
            cleared: bool | Tensor = self._is_stepped()
        else:
            # A gradient may be zero by right. CUDA's multi-tensor zeroing bumps no version.
            zero = _is_nonzero(gradient) ^ True  # negates a bool and a tensor alike
            zero = zero if gradient._version != version else zero & was_nonzero
            cleared = bool(zero) if is_on_host(zero) else zero
        if cleared is not False:
            self._on_clearing(cleared)

    def check_before_step(self) -> None:
        """Notice a step that has been left with no gradient at all."""
        is_gone = self.noted is not None and self.witness.grad is None and self._is_stepped()
        if is_gone and all(_gradient_of(param) is None for param in self._params()):
            self._on_clearing(True)

    def _is_stepped(self) -> bool:
        """DeepSpeed takes each gradient away, into tensors that it steps instead."""
        return any(param is self.witness for param in self._params())


def _before_accumulating(reference: Any, _gradient: Tensor) -> None:
    if not torch.compiler.is_compiling() and (detector := reference()) and detector.noted:
        detector.check()


def _gradient_of(param: Tensor) -> Any:
    """FSDP 1 sets a flat parameter's gradient aside while the next backward pass runs."""
    gradient = param.grad
    return getattr(param, "_saved_grad_shard", None) if gradient is None else gradient


def _is_nonzero(gradient: Tensor) -> Any:
    entries = gradient._values() if gradient.is_sparse else local_part(gradient)
    return any(entries.tolist()) if is_short_on_host(entries) else entries.any()
