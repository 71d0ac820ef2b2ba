"""Dropping y's old gradient where the loop clears only the model's, as `model.zero_grad()` does."""

import weakref
from typing import Any

from torch import Tensor
from torch.utils.hooks import unserializable_hook


class UsedGradients:
    """A gradient that a step has used stays readable, until a backward pass would add to it."""

    def __init__(self) -> None:
        self._marks: dict[int, _Mark] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return UsedGradients, ()  # copied tensors carry no hooks

    def mark(self, params: list[Tensor], *, even_if_changed: bool = False) -> None:
        """Mark the present gradients. One that is written to afterwards counts as a new one."""
        for param in params:
            if param.requires_grad and param.grad is not None:
                mark = self._marks.get(id(param))
                if mark is None or mark.param() is not param:
                    mark = self._marks[id(param)] = _Mark(param)
                mark.gradient = weakref.ref(param.grad)
                mark.version = None if even_if_changed else param.grad._version


class _Mark:
    def __init__(self, param: Tensor) -> None:
        self.param = weakref.ref(param)
        self.gradient: Any = lambda: None
        self.version: int | None = None
        param.register_hook(unserializable_hook(lambda _: self._drop()))

    def _drop(self) -> None:
        param = self.param()
        used: Any = self.gradient()
        unchanged = used is not None and self.version in (None, used._version)
        if used is not None and param is not None and used is param.grad:
            self.gradient = lambda: None
            if unchanged:
                param.grad = None
