"""What single trainers and torch's own tools need.

They call an optimizer's ordinary methods and offer no hook, so most are known by who is calling.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

_LIGHTNING = ("lightning.", "pytorch_lightning.", "lightning_fabric.")
_CHECKPOINTER = "torch.distributed.checkpoint.state_dict"
_SCALERS = ("torch.amp.grad_scaler", "torch.distributed.fsdp.sharded_grad_scaler")
# Decorators and a trainer's wrapper put a few frames between the caller and us.
_MOST_FRAMES = 12
_TORCH_KEEPS_A_TENSORLESS_GROUP = torch.__version__ >= "2.13"


def is_lightning(closure: Callable[[], Any]) -> bool:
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


def is_searching_lr() -> bool:
    """Lightning's lr finder writes the model's rate into every group, with no way to exempt one."""
    if "lightning" not in sys.modules and "pytorch_lightning" not in sys.modules:
        return False
    for frame in _callers(5):
        scheduler = frame.f_code.co_name in ("step", "_update_lr", "__init__")
        module = type(frame.f_locals.get("self")).__module__ if scheduler else _module(frame)
        if module.endswith(".tuner.lr_finder"):
            return True
    return False


def is_resuming_fine_tuning() -> bool:
    """Lightning's callback adds the groups that it had thawed, but leaves them frozen."""
    return any(_module(frame).endswith(".callbacks.finetuning") for frame in _callers(3))


def is_lightning_asking() -> bool:
    """Lightning refuses to clip for an optimizer that unscales, and otherwise unscales itself."""
    return _module(sys._getframe(2)).startswith(_LIGHTNING)


def is_checkpointer_calling() -> bool:
    """torch.distributed.checkpoint asks for state by a step with zero rates and gradients."""
    return any(_module(frame) == _CHECKPOINTER for frame in _callers(_MOST_FRAMES))


def checkpointer_drops_tensorless_groups(count: int) -> bool:
    """It files groups under their parameters' names. Unflattened, it keeps one that has none."""
    for frame in _callers(_MOST_FRAMES):
        if _module(frame) == _CHECKPOINTER and "info" in frame.f_locals:
            if frame.f_code.co_name == "_unflatten_optim_state_dict":
                return True
            flat = frame.f_locals["info"].flatten_optimizer_state_dict
            return flat or count > _TORCH_KEEPS_A_TENSORLESS_GROUP
    return False


def is_checkpoint_loader_reading() -> bool:
    """The loader takes the keys of a state dict from `param_groups` and `state`."""
    frame = sys._getframe(2)
    if _module(frame) == "accelerate.optimizer" and frame.f_back is not None:
        frame = frame.f_back
    return frame.f_code.co_name in ("_unflatten_optim_state_dict", "_split_optim_state_dict")


def is_scaler_reading() -> bool:
    """GradScaler judges the gradients, and may skip the step, with no call to the optimizer."""
    return _module(sys._getframe(2)) in _SCALERS


def _callers(most: int) -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(2)
    for _ in range(most):
        if frame is None:
            return
        yield frame
        frame = frame.f_back


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def gradient_of(param: Tensor) -> Tensor | None:
    """FSDP 1 sets a flat parameter's gradient aside while the next backward pass runs."""
    return getattr(param, "_saved_grad_shard", None) if param.grad is None else param.grad


def can_reach(params: Callable[[], list[Tensor]]) -> bool:
    """Whether the backward pass under way gives these a gradient, or keeps its graph for later.

    A pipeline schedule first differentiates the loss on uninitialised memory, for the shapes alone.
    The zero-bubble ones also split each real pass in two. Autograd has no public way to ask.
    """
    is_whole_pass = torch.autograd._is_checkpoint_valid()
    if is_whole_pass or torch._C._autograd._get_current_graph_task_keep_graph():
        return True
    try:
        nodes = (get_gradient_edge(param).node for param in params() if param.requires_grad)
        return any(map(torch._C._will_engine_execute_node, nodes))
    except RuntimeError:  # which it raises for the inputs of `autograd.grad`
        return True


def refuse_deepspeed() -> None:
    """DeepSpeed drops each group that has no tensors, and swaps the others' for flat copies."""
    if "deepspeed" in sys.modules:
        raise ValueError(
            "DeepSpeed rebuilds an optimizer's groups, after which HiBSA's max side could not "
            "move. Give it the plain optimizer, and call `hibsa_torch.attach(optimizer, loss)`"
        )


def rewrite_joinables(rewrite: Callable[[list[Any]], list[Any]]) -> None:
    """`DDP.join()` takes no further participants, so they are added when its `Join` is built."""
    from torch.distributed.algorithms.join import Join

    construct = Join.__init__
    if hasattr(construct, "enlists_hibsa"):
        return

    @functools.wraps(construct)
    def rewriting(join: Join, joinables: list[Any], *args: Any, **options: Any) -> None:
        construct(join, rewrite(list(joinables)), *args, **options)

    rewriting.enlists_hibsa = True  # type: ignore[attr-defined]
    Join.__init__ = rewriting  # type: ignore[assignment, method-assign]


def intercept_sync_flag(model: Any, handler: Callable[..., Any]) -> tuple[Any, Callable[[], Any]]:
    """Return DDP's own exchange of its flag, and a function that puts it back.

    A joined rank answers the forward and the backward pass in one hook. The losses' collectives
    lie between the two, and this method is the last of the forward pass.
    """
    name = "_check_global_requires_backward_grad_sync"
    setattr(model, name, handler)
    return functools.partial(getattr(type(model), name), model), lambda: vars(model).pop(name, None)


def restart_lightning_loader(trainer: Any) -> None:
    """Lightning's workers fetch batches before any callback runs, and it has no way to rewind."""
    with torch.random.fork_rng(devices=[]):  # a loader draws a seed for each pass
        iter(trainer.fit_loop._data_fetcher)
