"""The gradients of a y that is made of tensors: the same on every rank, and of this step alone."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .._ranks import Ranks, is_sharded, summed, world_size
from ..losses.zero_grad import ZeroGradDetector, after_backward


class YGradients:
    """Serves loops that clear only the model's gradients, and a y outside the DDP module.

    A gradient that a step has used, or whose batch was dropped or failed, stays readable until a
    backward pass would add to it.

    Attributes:
        params: the tensors of y.
        exchanged: whether the ranks have pooled since `Join` last looked.
    """

    def __init__(self, x: Callable[[], list[Tensor]], ranks: Ranks) -> None:
        self._ranks, self._detector = ranks, ZeroGradDetector(x, self._note_clearing)
        self.params: list[Tensor] = []
        self._hooks: dict[Tensor, Any] = {}
        self._used: list[tuple[Tensor, Any, int | None]] = []
        self._dropped: bool | Tensor = False
        self._pass = -1
        self._unfinished: Any = None
        self.exchanged = self._pooled = False

    def __del__(self) -> None:
        for hook in self._hooks.values():
            hook.remove()

    def follow(self, params: list[Tensor]) -> None:
        self.params = params
        for param in params:
            if param.requires_grad and param not in self._hooks:
                hook = partial(_before_accumulating, weakref.ref(self))
                self._hooks[param] = param.register_hook(unserializable_hook(hook))

    def pool(self, params: list[Tensor]) -> None:
        """Average the gradients over the ranks. One that no rank has stays None."""
        if self._pooled or (size := world_size(self._ranks)) == 1:
            return
        params = [param for param in params if param.requires_grad and not is_sharded(param)]
        if not params:
            return
        self.exchanged, has = True, [param.grad is not None for param in params]
        # Every rank must send the same layout, even one whose batch left a tensor unused.
        local = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in params]
        flags = torch.stack([local[0].new_full((), flag) for flag in has])
        *totals, holders = summed([*local, flags], self._ranks)
        held = has if all(has) else holders.tolist()
        for param, total, is_held in zip(params, totals, held, strict=True):
            param.grad = total / size if is_held else None

    def contribute_nothing(self) -> None:
        """Take part in the other ranks' `pool`."""
        self._clear()
        self.pool(self.params)
        self._clear()

    def before_unscaling(self) -> None:
        """Every rank must see an overflow, or only some would skip the step."""
        self._pooled = False
        self.pool(self.params)
        self.mark_used(even_if_changed=True)
        self._pooled = True

    def mark_used(self, even_if_changed: bool = False) -> None:
        """Mark the present gradients. One that is written to afterwards counts as a new one."""
        self.forget()
        if not torch.compiler.is_compiling():
            self._used = [
                (param, weakref.ref(gradient), None if even_if_changed else gradient._version)
                for param in self.params
                if (gradient := param.grad) is not None
            ]
            if len(self._hooks) < len(self.params):
                self.follow(self.params)

    def has_unused(self) -> bool:
        used = {id(gradient()) for _, gradient, _ in self._used}
        return any(param.grad is not None and id(param.grad) not in used for param in self.params)

    def forget(self) -> None:
        """The passes so far are over and done with."""
        self._detector.noted = None
        self._dropped = self._pooled = False
        self._unfinished = None

    def set_aside(self) -> Callable[[], None]:
        """Return a function that brings back which gradients have been used."""
        return partial(setattr, self, "_used", self._used)

    def _clear(self) -> None:
        self.forget()
        for param in self.params:
            param.grad = None

    def _note_clearing(self, cleared: bool | Tensor) -> None:
        self._dropped = cleared if self._dropped is False else self._dropped | cleared

    def _begin_pass(self) -> None:
        this_pass = torch._C._current_graph_task_id()
        if this_pass == self._pass:
            return
        self._pass = this_pass
        self._detector.check()
        if self._unfinished is not None and self._unfinished() is None:
            self._dropped = True  # autograd has let go of the last pass's callback, unrun
        for param, used, version in self._used:
            if used() is param.grad is not None and version in (None, param.grad._version):
                param.grad = None
        dropped, self._dropped, self._used = self._dropped, False, []
        for param in self.params if dropped is not False else ():
            if isinstance(dropped, bool) or param.grad is None:
                param.grad = None
            else:
                param.grad = param.grad.to_dense().masked_fill(dropped.to(param.device), 0)
        after_backward(end := partial(self._end_pass))
        self._unfinished = weakref.ref(end)

    def _end_pass(self) -> None:
        self._unfinished = None
        self._detector.note()


def _before_accumulating(reference: Any, _gradient: Tensor) -> None:
    if (gradients := reference()) is not None and not torch.compiler.is_compiling():
        gradients._begin_pass()
