"""The updates (12) and (13) on plain tensors.

They are planned first and applied at once, so that torch.compile can take the tensor work whole.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ranks import copy_into
from .._tensors import Scalar, widen
from ..prox.base import ProxLike
from ..updates import ascend, descend, descend_in_place
from .blocks import Block


class Move(NamedTuple):
    """A descent, or with `centers` an ascent.

    `points` are the params themselves, or the float32 masters of half-precision ones.
    """

    params: list[Tensor]
    points: list[Tensor]
    gradients: list[Tensor]
    step: Scalar
    prox: ProxLike | None
    centers: Any = None
    pull: Scalar = 0.0


class Moves:
    """All that moves at once.

    Attributes:
        writes: targets, with values that are already known.
        calls: steps that others take, which cannot be compiled with the rest.
    """

    def __init__(self) -> None:
        self.moves: list[Move] = []
        self.writes: list[tuple[list[Tensor], list[Tensor]]] = []
        self.calls: list[Callable[[], None]] = []

    def plan(self, block: Block, step: Scalar, weight: Scalar, solve: Callable[..., Any]) -> None:
        """Add the block's update. `solve` gives what its surrogate makes of each tensor."""
        params, gradients = [], []
        for param in block.options["params"]:
            if (gradient := param.grad) is not None:
                params.append(param)
                gradients.append(gradient)
        if not params:
            return
        if not block.maximize:
            if block.surrogate is None:
                self.moves.append(Move(params, params, gradients, step, block.prox))
            else:
                self.writes.append((params, solve(block, params, params)))
            return
        entries = [entry_of(block, param) for param in params]
        points, centers = params, [entry["center"] for entry in entries]
        if any("master" in e or g.is_sparse for e, g in zip(entries, gradients, strict=True)):
            points = [full_precision(block, param) for param in params]
            gradients = [widen(gradient.to_dense()) for gradient in gradients]
        if block.surrogate is None:
            pull = block.pull if block.leads else step * weight
            self.moves.append(Move(params, points, gradients, step, block.prox, centers, pull))
        else:
            values = solve(block, params, centers)
            self.writes += [(points, values), (params, values)]

    def apply(self) -> None:
        # Every prox runs before the first write, so one that raises leaves all as it was.
        writes, in_place = list(self.writes), []
        for params, points, gradients, step, prox, centers, pull in self.moves:
            if centers is not None:
                values = ascend(points, gradients, centers, step, pull, prox)
                writes.append((params, values))
                if points is not params:
                    writes.append((points, values))
            elif prox is not None:
                writes.append((params, descend(params, gradients, step, prox)))
            else:
                in_place.append((params, gradients, step))
        for call in self.calls:
            call()
        for descent in in_place:
            descend_in_place(*descent)
        for targets, values in writes:
            copy_into(targets, values)

    def ready_to_compile(self) -> None:
        """Make the calls, and wrap the step lengths: each new number would rebuild a graph."""
        while self.calls:
            self.calls.pop(0)()
        wrap = partial(torch.as_tensor, dtype=torch.float64)
        self.moves = [m._replace(step=wrap(m.step), pull=wrap(m.pull)) for m in self.moves]


def move_centers(block: Block) -> None:
    """Let the centres follow the tensors that have just moved."""
    moved = [param for param in block.params if param.grad is not None]
    block.has_moved |= bool(moved)
    pairs = [(param, block.state[param]) for param in moved if param in block.state]
    if block.recenter and pairs:
        centers = [entry["center"] for _, entry in pairs]
        points = [entry.get("master", param).to(entry["center"].dtype) for param, entry in pairs]
        torch._foreach_lerp_(centers, points, block.recenter)


def entry_of(block: Block, param: Tensor) -> dict[str, Any]:
    """Return a max tensor's state, created on first use and never below float32."""
    entry = block.state[param]
    if "center" not in entry:
        wide = widen(param.detach())
        entry["center"] = wide.clone() if block.leads else torch.zeros_like(wide)
        if wide.dtype != param.dtype and block.optimizer is None:
            entry["master"] = wide
    elif entry["center"].shape != param.shape:
        raise ValueError(
            f"y had the shape {tuple(entry['center'].shape)} and now has {tuple(param.shape)}, but "
            "HiBSA keeps state for each of its entries. Keep its shape and use a slice, or for a "
            "perturbation of each batch call `worst_perturbation`"
        )
    elif entry["center"].device != param.device:
        entry.update({name: tensor.to(param.device) for name, tensor in entry.items()})
    return entry


def full_precision(block: Block, param: Tensor) -> Tensor:
    """Return y's master copy. Entries that the user has overwritten win over it."""
    master = block.state.get(param, {}).get("master")
    if master is None:
        return param
    return master.copy_(torch.where(master.to(param.dtype) == param, master, param))
