"""Noticing through public hooks that x's gradients have come or gone. `zero_grad` has no hook."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .._ranks import local_part
from ..stacks.workarounds import gradient_of

# Several, since a pass may leave some parameters out.
MOST_WATCHED = 8


class GradientWatch:
    """Watches a few parameters from one step to the next.

    Args:
        params: returns the optimizer's present parameters.
        on_clearing: is told that the gradients were cleared, or on a device whether they were.
    """

    def __init__(
        self, params: Callable[[], list[Tensor]], on_clearing: Callable[[bool | Tensor], None]
    ) -> None:
        self._params, self._on_clearing = params, on_clearing
        self._hooks: list[Any] = []
        self._saw_gradient = False
        self.restart()

    def saw_gradient(self) -> bool:
        return self._saw_gradient

    def restart(self) -> None:
        """Begin a step. If no gradient came in the last, a trainer may have swapped the tensors."""
        if not self._saw_gradient:
            self.stop()
            trained = [param for param in self._params() if param.requires_grad and param.is_leaf]
            watched = trained[:: -max(1, -(-len(trained) // MOST_WATCHED))]
            self._witness = min(watched, key=Tensor.numel, default=None)
            for param in watched:
                self._hooks += [
                    param.register_hook(unserializable_hook(partial(self._before, id(param)))),
                    param.register_post_accumulate_grad_hook(self._note),
                ]
        self._saw_gradient = False
        self._noted: dict[int, tuple[Tensor, int]] = {}
        self._was_nonzero: Tensor | None = None

    def stop(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def check(self) -> None:
        """Look at the gradients that the last backward pass left, before another adds to them."""
        noted, was_nonzero = self._noted.values(), self._was_nonzero
        self._noted, self._was_nonzero = {}, None
        gradients, written = [], False
        for param, version in noted:
            gradient = gradient_of(param)
            if gradient is None:
                # DeepSpeed takes each gradient away at once, into tensors that it steps instead.
                if any(param is other for other in self._params()):
                    self._on_clearing(True)
                return
            gradients.append(_entries(gradient))
            written |= gradient._version != version
        # A gradient may be zero by right. CUDA's multi-tensor zeroing leaves the versions alone.
        if written or was_nonzero is not None:
            zero = ~torch.stack([g.any().to(gradients[0].device) for g in gradients]).any()
            zero = zero if written or was_nonzero is None else zero & was_nonzero.to(zero.device)
            self._on_clearing(bool(zero) if zero.is_cpu else zero)

    def _before(self, key: int, _gradient: Tensor) -> None:
        if key in self._noted:
            self.check()

    def _note(self, param: Tensor) -> None:
        gradient = gradient_of(param)
        if gradient is not None:
            self._saw_gradient, self._noted[id(param)] = True, (param, gradient._version)
            if param is self._witness:
                self._was_nonzero = _entries(gradient).any()


def _entries(gradient: Tensor) -> Tensor:
    return gradient._values() if gradient.is_sparse else local_part(gradient)
