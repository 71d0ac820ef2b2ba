"""The optimizer's state for each parameter."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._ranks import gathered
from .._tensors import widen
from .groups import Group

State = dict[Tensor, Any]

_STATELESS = "stateless"


def max_state(param: Tensor, state: dict[str, Any]) -> dict[str, Any]:
    """Return a max parameter's state, created on first use and never below float32."""
    if "center" not in state:
        wide = widen(param)
        state["center"] = torch.zeros_like(wide)
        if wide is not param:
            state["master"] = wide
    return state


def max_point(param: Tensor, state: dict[str, Any]) -> Tensor:
    """Return y in full precision. Entries that the user has overwritten win over the master."""
    master = state.get("master")
    if master is None:
        return param
    return master.copy_(torch.where(master.to(param.dtype) == param, master, param))


def complete_state(groups: list[Group], state: State) -> None:
    """Give every parameter an entry, as torch.distributed.checkpoint demands."""
    for group in groups:
        for param in group["params"]:
            if group["maximize"]:
                max_state(param, state[param])
            elif param not in state:
                state[param] = {_STATELESS: True}


def is_state_probe(groups: list[Group]) -> bool:
    """torch.distributed.checkpoint creates state by a step with zero rates and gradients."""
    gradients = (p.grad for group in groups for p in group["params"] if p.grad is not None)
    return all(group["lr"] == 0 for group in groups) and not any(
        gathered(gradient).to_dense().any() for gradient in gradients
    )


def share_state(state: State, wrapped: Optimizer) -> None:
    """Hand a wrapped optimizer its own entries after a load."""
    params = [param for group in wrapped.param_groups for param in group["params"]]
    own = {p: state[p] for p in params if p in state and _STATELESS not in state[p]}
    wrapped.__setstate__({"state": defaultdict(dict, own)})
