"""What the optimizer and the losses need from torch.distributed."""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh

Ranks: TypeAlias = "bool | dist.ProcessGroup | DeviceMesh"
"""True for the default process group if there is one, False for none, a group, or a whole mesh."""
_HAS_RANKS = dist.is_available()


def world_size(ranks: Ranks) -> int:
    if ranks is False or not (_HAS_RANKS and dist.is_initialized()):
        return 1
    return math.prod([dist.get_world_size(group) for group in _groups(ranks)])


def own_rank(ranks: Ranks) -> int:
    rank = 0
    for group in _groups(ranks) if world_size(ranks) > 1 else ():
        rank = rank * dist.get_world_size(group) + dist.get_rank(group)
    return rank


def _groups(ranks: Any) -> "list[dist.ProcessGroup | None]":
    """Return the process groups, of which a mesh has one for each dimension."""
    if hasattr(ranks, "get_all_groups"):
        return ranks.get_all_groups()
    return [None if isinstance(ranks, bool) else ranks]


def _meeting_place(tensors: list[Tensor], ranks: Ranks) -> torch.device:
    """Return a device that the backend takes. NCCL takes no CPU tensor."""
    for tensor in tensors:
        # torch 2.5 cannot compile the question below, and a graph stays on its own device.
        if not tensor.is_cpu or torch.compiler.is_compiling():
            return tensor.device
    backends = dist.get_backend_config(_groups(ranks)[0])
    kinds = [pair.partition(":")[0] for pair in backends.split(",")]
    return torch.device("cpu" if "cpu" in kinds else kinds[0])


def summed(tensors: list[Tensor], ranks: Ranks) -> list[Tensor]:
    """Sum every tensor over the ranks, in one collective."""
    device = _meeting_place(tensors, ranks)
    flat = torch.cat([tensor.reshape(-1).to(device) for tensor in tensors])
    for group in _groups(ranks):
        dist.all_reduce(flat, group=group)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [
        (part if like.is_complex() else part.real).to(like).view(like.shape)
        for part, like in zip(parts, tensors, strict=True)
    ]


def concatenated(vectors: list[Tensor], ranks: Ranks) -> tuple[list[Tensor], slice]:
    """Join each vector over the ranks, in one collective. Also return our place in the first."""
    own = torch.cat([vector.double() for vector in vectors])[None]  # exact for indices too
    whole = own.to(_meeting_place(vectors, ranks))
    for group in reversed(_groups(ranks)):
        parts = [torch.empty_like(whole) for _ in range(dist.get_world_size(group))]
        dist.all_gather(parts, whole, group=group)
        whole = torch.cat(parts)
    lengths = [len(vector) for vector in vectors]
    start, pairs = own_rank(ranks) * lengths[0], zip(whole.split(lengths, 1), vectors, strict=True)
    return [part.flatten().to(like) for part, like in pairs], slice(start, start + lengths[0])


def every_ranks(own: Any, ranks: Ranks) -> list[Any]:
    """Return each rank's picklable object."""
    found = [own]
    for group in _groups(ranks) if world_size(ranks) > 1 else ():
        parts: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(parts, found, group)
        found = [item for part in parts for item in part]
    return found


def is_sharded(tensor: Tensor) -> bool:
    # Duck typing, because importing DTensor would slow down every start.
    return hasattr(tensor, "full_tensor")


def gathered(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local_part(tensor: Any) -> Tensor:
    return tensor.to_local() if is_sharded(tensor) else tensor


def sharded_like(full: Tensor, like: Any) -> Tensor:
    """Undo `gathered`, for a tensor that is the same on every rank."""
    if not is_sharded(like):
        return full
    from torch.distributed.tensor import DTensor, Replicate

    mesh = like.device_mesh
    whole = DTensor.from_local(full, mesh, [Replicate()] * mesh.ndim)
    return whole.redistribute(mesh, like.placements)


def copy_into(targets: list[Tensor], values: list[Tensor]) -> None:
    """Copy in few ops, shard by shard, since DTensor has no rule for the multi-tensor copy."""
    # Up to torch 2.10, CUDA corrupts such a copy into tensors of several dtypes.
    for dtype in dict.fromkeys(target.dtype for target in targets):
        pairs = [pair for pair in zip(targets, values, strict=True) if pair[0].dtype == dtype]
        torch._foreach_copy_([local_part(t) for t, _ in pairs], [local_part(v) for _, v in pairs])
