"""Leaving out torch's wrapper around `step` while nothing would notice it.

The wrapper opens a profiler range and runs the hooks. On a small network that is the largest
single cost of our step, and a wrapped optimizer has paid for its own already.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

# torch has no public way to ask whether there are hooks.
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks


def wrapped_while_observed(func: Callable[..., Any]) -> Callable[..., Any]:
    wrapped = Optimizer.profile_hook_step(func)

    @functools.wraps(func)
    def either(optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
        observed = (
            torch.compiler.is_compiling()
            or optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or _global_optimizer_pre_hooks
            or _global_optimizer_post_hooks
            or torch.autograd._profiler_enabled()
        )
        return (wrapped if observed else func)(optimizer, *args, **kwargs)

    return either
