"""Noticing through public hooks that x's gradients have come or gone. `zero_grad` has no hook."""

from collections.abc import Callable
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
        self._versions: dict[Tensor, int] = {}
        self.restart()

    def saw_gradient(self) -> bool:
        return bool(self._versions)

    def restart(self) -> None:
        """Begin a step. If no gradient came in the last, a trainer may have swapped the tensors."""
        if not self._versions:
            self.stop()
            trained = [param for param in self._params() if param.requires_grad and param.is_leaf]
            for param in trained[:: -max(1, -(-len(trained) // MOST_WATCHED))]:
                self._hooks += [
                    param.register_hook(unserializable_hook(lambda _: self.check())),
                    param.register_post_accumulate_grad_hook(self._note),
                ]
        self._versions = {}

    def stop(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def check(self) -> None:
        """Look at the gradients that earlier backward passes left, before another adds to them."""
        written = []
        for param, version in list(self._versions.items()):
            gradient = gradient_of(param)
            if gradient is None:
                self._versions = {}
                # DeepSpeed takes each gradient away at once, into tensors that it steps instead.
                if any(param is other for other in self._params()):
                    self._on_clearing(True)
                return
            if gradient._version != version:  # by `zero_grad(set_to_none=False)`, or by DDP
                self._versions[param] = gradient._version
                written.append(local_part(gradient))
        if written and not any(gradient.is_sparse for gradient in written):
            zero = ~torch.stack([g.any().to(written[0].device) for g in written]).any()
            self._on_clearing(bool(zero) if zero.is_cpu else zero)

    def _note(self, param: Tensor) -> None:
        gradient = gradient_of(param)
        if gradient is not None:
            self._versions[param] = gradient._version
