"""Changes to how a user's function runs. Each sees the torch calls of its own thread alone."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

_NORMS = (
    functional.batch_norm,
    functional.instance_norm,
    torch.batch_norm,
    torch.batch_norm_gather_stats_with_counts,
)
_RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)


class InferenceCopies(TorchFunctionMode):
    """Gives each op ordinary copies of the tensors from inference mode."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch.compiler.is_compiling():
            args, kwargs = tree_map_only(Tensor, _ordinary, (args, kwargs))
        return func(*args, **(kwargs or {}))


class AttackPass(InferenceCopies):
    """Keeps running statistics, and lets gradients through layers in eval mode.

    Args:
        copies_inference_tensors: whether to, since autograd cannot save them for a backward pass.
    """

    def __init__(self, copies_inference_tensors: bool) -> None:
        super().__init__()
        self._was_needed = self._copies = copies_inference_tensors
        self._statistics: list[tuple[Tensor, Tensor]] = []
        self._counter: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.add_ and args[0].ndim == 0 and args[0].dtype == torch.long:
            self._counter = args[0]  # a norm layer counts its batch just before it normalises
        elif func in _NORMS:
            self._keep([*args[1:], *kwargs.values()])
        elif func in _RECURRENT:
            args, self._was_needed = _differentiable(args), True
        if self._copies:
            return super().__torch_function__(func, types, args, kwargs)
        return func(*args, **kwargs)

    def again(self) -> "AttackPass | None":
        """Return the mode for the next pass, or None if this one met nothing to mind."""
        return AttackPass(self._copies) if self._was_needed else None

    def put_back(self) -> None:
        """Undo the running statistics' updates. A checkpoint repeats them in the backward pass."""
        for buffer, value in reversed(self._statistics):
            buffer.data.copy_(value)

    def _keep(self, arguments: list[Any]) -> None:
        if not any(each is True for each in arguments):  # it is not training
            return
        tensors = [each for each in arguments if isinstance(each, Tensor)]
        self._statistics += [(t, t.clone()) for t in tensors if t.ndim == 1 and not t.requires_grad]
        if self._counter is not None:
            self._statistics.append((self._counter, self._counter - 1))
        self._counter, self._was_needed = None, True


def _differentiable(args: Any) -> Any:
    """cuDNN has no backward pass in eval mode. Training without dropout computes the same."""
    dropout = 6 if isinstance(args[3], list | tuple) else 5  # a packed batch has one more argument
    return args if args[dropout + 1] else (*args[:dropout], 0.0, True, *args[dropout + 2 :])


def _ordinary(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor
