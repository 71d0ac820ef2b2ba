"""Noticing that x's gradients were cleared. Loops do that in many ways, and none has a hook."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Variable
from torch.utils.hooks import unserializable_hook

from .._ranks import local_part

# Several, spread over the model, since a pass may leave some parameters out.
MOST_WITNESSES = 4


def after_backward(callback: Callable[[], None]) -> None:
    """Run it if the backward pass under way succeeds, after the callbacks of DDP and FSDP."""
    queue = Variable._execution_engine.queue_callback
    queue(partial(queue, callback))


class ZeroGradDetector:
    """Compares a few small gradients, as a backward pass begins, with what the last one left.

    Args:
        params: returns the tensors that the optimizer now steps.
        on_clearing: is told that the gradients were cleared, or on a device whether they were.

    Attributes:
        saw_pass: whether a backward pass has reached x since this was last set to False.
        noted: the witnesses that the last pass left with a gradient, and its version. Emptying
            this ends the comparing.
    """

    def __init__(
        self, params: Callable[[], list[Tensor]], on_clearing: Callable[[bool | Tensor], None]
    ) -> None:
        self._params, self._on_clearing = params, on_clearing
        self.saw_pass = False
        self.noted: list[tuple[Tensor, int]] = []
        self._sizes: list[Tensor] = []
        self._witnesses: list[Tensor] = []
        self._hooks: list[Any] = []
        self._checked_pass = -1

    def __del__(self) -> None:
        self.watch([])

    def watch(self, params: list[Tensor]) -> None:
        """Take the witnesses from these, in place of any earlier ones."""
        while self._hooks:
            self._hooks.pop().remove()
        params = [param for param in params if param.requires_grad and param.is_leaf]
        size = max(2, -(-len(params) // MOST_WITNESSES))
        stretches = (params[start : start + size] for start in range(0, len(params), size))
        self._witnesses = [min(stretch, key=lambda param: param.numel()) for stretch in stretches]
        self.noted = []
        for param in self._witnesses:
            hook = unserializable_hook(partial(_before_accumulating, weakref.ref(self)))
            self._hooks.append(param.register_hook(hook))

    def note(self) -> None:
        """Look at the gradients that a backward pass has left."""
        found = _with_gradients(self._witnesses)
        if not found and (others := _with_gradients(self._params())):
            self.watch([param for param, _ in others])
            found = _with_gradients(self._witnesses)
        self.noted = [(param, gradient._version) for param, gradient in found]
        self._sizes = _sizes_of(found) if found else []

    def check(self) -> None:
        """Look at them again, before another pass adds to them."""
        this_pass = torch._C._current_graph_task_id()
        if not self.noted or this_pass == self._checked_pass != -1:
            return
        self._checked_pass = this_pass
        found = _with_gradients([param for param, _ in self.noted])
        if len(found) < len(self.noted):
            cleared: bool | Tensor = not found and self._is_stepped()
        else:
            # A gradient may be zero by right. CUDA's multi-tensor zeroing bumps no version.
            pairs = zip(found, self.noted, strict=True)
            written = all(gradient._version != version for (_, gradient), (_, version) in pairs)
            zero = ~_any(_sizes_of(found))
            zero = zero if written else zero & _any(self._sizes)
            cleared = bool(zero) if zero.is_cpu and type(zero) is Tensor else zero
        if cleared is not False:
            self._on_clearing(cleared)

    def check_before_step(self) -> None:
        """Notice a step that has been left with no gradient at all."""
        is_gone = self.noted and _gradient_of(self.noted[0][0]) is None
        if is_gone and self._is_stepped() and not _with_gradients(self._params()):
            self._on_clearing(True)

    def _is_stepped(self) -> bool:
        """DeepSpeed takes each gradient away, into tensors that it steps instead."""
        return any(param is self.noted[0][0] for param in self._params())


def _before_accumulating(reference: Any, _gradient: Tensor) -> None:
    detector = reference()
    if detector is not None:
        detector.saw_pass = True
        if not torch.compiler.is_compiling() and detector.noted:
            detector.check()


def _gradient_of(param: Tensor) -> Tensor | None:
    """FSDP 1 sets a flat parameter's gradient aside while the next backward pass runs."""
    return getattr(param, "_saved_grad_shard", None) if param.grad is None else param.grad


def _with_gradients(params: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
    return [(param, gradient) for param in params if (gradient := _gradient_of(param)) is not None]


def _sizes_of(found: list[tuple[Tensor, Tensor]]) -> Any:
    return torch._foreach_norm([g._values() if g.is_sparse else local_part(g) for _, g in found], 1)


def _any(sizes: list[Tensor]) -> Tensor:
    return torch.stack([size.to(sizes[0].device) for size in sizes]).any()
