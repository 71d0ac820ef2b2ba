"""What single trainers and torch's own tools need.

They call an optimizer's ordinary methods and offer no hook, so most are known by who is calling.
"""

import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import torch
from torch import Tensor

_LIGHTNING = ("lightning.", "pytorch_lightning.", "lightning_fabric.")
_CHECKPOINTER = "torch.distributed.checkpoint.state_dict"
_SCALERS = ("torch.amp.grad_scaler", "torch.distributed.fsdp.sharded_grad_scaler")
# Decorators and a trainer's wrapper put a few frames between the caller and us.
_MOST_FRAMES = 12
_TORCH_KEEPS_A_TENSORLESS_GROUP = torch.__version__ >= "2.13"


def is_lightnings(closure: Callable[[], Any]) -> bool:
    """Lightning's closure zeroes, accumulates and clips gradients itself, and may return None."""
    module = getattr(getattr(closure, "func", closure), "__module__", None) or ""
    return module.startswith(_LIGHTNING)


class LightningClosure:
    """Lightning wraps a closure of manual optimisation alike, whether or not that differentiates.

    Under its DDP, only the module's `manual_backward` reduces the gradients.
    """

    def __init__(self, closure: Callable[[], Any], params: list[Tensor]) -> None:
        self._closure, self._params, self.left_backward_to_us = closure, params, False

    def __call__(self) -> Any:
        before = [(param.grad, getattr(param.grad, "_version", 0)) for param in self._params]
        loss = self._closure()
        untouched = (
            param.grad is None or (param.grad is old and param.grad._version == version)
            for param, (old, version) in zip(self._params, before, strict=True)
        )
        if getattr(loss, "grad_fn", None) is not None and all(untouched):
            self.left_backward_to_us = True
            for param in self._params:
                param.grad = None
            module = next(iter(getattr(self._closure, "args", ())), None)
            getattr(module, "manual_backward", Tensor.backward)(loss)
        return loss


def is_trainers_wrapper(optimizer: Any) -> bool:
    packages = ("accelerate.", "deepspeed.", *_LIGHTNING)
    return any(kind.__module__.startswith(packages) for kind in type(optimizer).__mro__)


def is_resuming_fine_tuning() -> bool:
    """Lightning's callback adds the groups that it had thawed, but leaves them frozen."""
    return any(_module(frame).endswith(".callbacks.finetuning") for frame in _callers(3))


def is_lightning_asking() -> bool:
    """Lightning refuses to clip for an optimizer that unscales, and otherwise unscales itself."""
    return _module(sys._getframe(2)).startswith(_LIGHTNING)


def checkpointer_drops_tensorless_groups(count: int) -> bool:
    """It files groups under their parameters' names. Unflattened, it keeps one that has none."""
    for frame in _callers(_MOST_FRAMES):
        if _module(frame) == _CHECKPOINTER and "info" in frame.f_locals:
            if frame.f_code.co_name == "_unflatten_optim_state_dict":
                return True
            flat = frame.f_locals["info"].flatten_optimizer_state_dict
            return flat or count > _TORCH_KEEPS_A_TENSORLESS_GROUP
    return False


def reader() -> str | None:
    """Return which of torch's tools is reading an attribute of the optimizer, if one is.

    The "loader" of a distributed checkpoint takes the keys of a state dict from `param_groups` and
    `state`. A "scaler" judges the gradients, and may skip the step, with no call to the optimizer.
    """
    frame = sys._getframe(2)
    if _module(frame) == "accelerate.optimizer" and frame.f_back is not None:
        frame = frame.f_back
    if frame.f_code.co_name in ("_unflatten_optim_state_dict", "_split_optim_state_dict"):
        return "loader"
    return "scaler" if _module(frame) in _SCALERS else None


def _callers(most: int) -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(2)
    for _ in range(most):
        if frame is None:
            return
        yield frame
        frame = frame.f_back


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def refuse_deepspeed() -> None:
    """DeepSpeed drops each group that has no tensors, and swaps the others' for flat copies."""
    if "deepspeed" in sys.modules:
        raise ValueError(
            "DeepSpeed rebuilds an optimizer's groups, after which HiBSA's max side could not "
            "move. Give it the plain optimizer, and call `hibsa_torch.attach(optimizer, loss)`"
        )
