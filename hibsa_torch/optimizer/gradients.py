"""Getting gradients from a closure, and making them agree across ranks."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._ranks import Ranks, is_sharded, summed, world_size
from .groups import Group

Closure = Callable[[], Any]


def clear(groups: list[Group], keep_gradients: bool = False) -> None:
    """Drop what the loss modules have recorded, and the gradients."""
    for group in groups:
        for param in () if keep_gradients else group["params"]:
            param.grad = None
        if "loss" in group:
            group["loss"]._ledger.reset()


def evaluate(closure: Closure, groups: list[Group], wanted: list[Group], ranks: Ranks) -> Any:
    """Call the closure and leave fresh gradients in (at least) the wanted groups."""
    clear(groups)
    with torch.enable_grad():
        loss = closure()
    if isinstance(loss, Tensor) and (loss.numel() != 1 or loss.is_complex()):
        raise ValueError(
            f"the closure must return a real scalar loss, got shape {tuple(loss.shape)} "
            f"and {loss.dtype}"
        )
    if any(param.grad is not None for group in groups for param in group["params"]):
        return loss
    if not isinstance(loss, Tensor) or not loss.requires_grad:
        raise ValueError(
            f"the closure must call backward() or return a loss with a graph, got {loss!r}"
        )
    inputs = [param for group in wanted for param in group["params"] if param.requires_grad]
    inputs += [group["loss"]._ledger.mailbox for group in groups if "loss" in group]
    if world_size(ranks) > 1:
        loss.backward()  # DDP and FSDP reduce only once every parameter has its gradient
    elif inputs:
        loss.backward(inputs=inputs)
    return loss


def is_lightning(closure: Closure) -> bool:
    """Lightning's closure zeroes, accumulates and clips gradients itself, and may return None."""
    module = getattr(getattr(closure, "func", closure), "__module__", None) or ""
    return module.startswith(("lightning.pytorch.", "pytorch_lightning."))


def average_max_gradients(groups: list[Group], ranks: Ranks) -> None:
    """Average y's gradients over the ranks, since y usually lives outside the DDP module."""
    size = world_size(ranks)
    if size == 1:
        return
    params = [param for group in groups if group["maximize"] for param in group["params"]]
    params = [param for param in params if param.requires_grad and not is_sharded(param)]
    if params:
        # Every rank must send the same layout, even one whose batch left a tensor unused.
        local = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in params]
        for param, total in zip(params, summed(local, ranks), strict=True):
            param.grad = total / size
