"""Small tensor helpers that the whole package shares."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ._clock import is_capturing
from ._ranks import gathered

Scalar = float | Tensor
"""A step length or weight: a number, or a tensor that broadcasts against the point."""

_HALF = (torch.float16, torch.bfloat16)


def widen(tensor: Tensor) -> Tensor:
    """Return half-precision tensors in float32 and all others as they are."""
    return tensor.float() if tensor.dtype in _HALF else tensor


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return the tensor on `device`. One from the host is sent without waiting for the device."""
    dtype = dtype or tensor.dtype
    # Apple's GPUs and a captured graph would read the host's memory after it has been freed.
    if tensor.device.type != "cpu" or device.type in ("cpu", "mps"):
        return tensor.to(device, dtype)
    if torch.compiler.is_compiling() or is_capturing():
        return tensor.to(device, dtype)
    # The copy is never in pinned memory, which the caller could refill while it is being read.
    return tensor.to(dtype, copy=True).to(device, non_blocking=True)


def is_on_host(tensor: Tensor) -> bool:
    """Whether its values can be read at no cost, which a fake or sharded tensor's cannot."""
    return type(tensor) is Tensor and tensor.is_cpu


def is_short_on_host(tensor: Tensor) -> bool:
    """Whether Python goes through its entries in less time than one tensor op takes."""
    return is_on_host(tensor) and tensor.ndim == 1 and tensor.numel() <= 64


def stored_entries(tensor: Tensor) -> Tensor:
    return tensor.coalesce().values() if tensor.is_sparse else tensor


def common_device(tensors: Iterable[Tensor]) -> torch.device:
    """Return the first device other than the host, since small arguments may stay there."""
    devices = [tensor.device for tensor in tensors if tensor.device.type != "cpu"]
    return devices[0] if devices else torch.device("cpu")


def together(tensors: list[Tensor]) -> list[Tensor]:
    """Return the tensors on their common device."""
    device = common_device(tensors)
    return [tensor if tensor.device == device else moved(tensor, device) for tensor in tensors]


def as_array(value: Any) -> Any:
    """Return a NumPy copy that torch can compute with, whatever its layout and type."""
    array = value.toarray() if hasattr(value, "toarray") else value.__array__()
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind == "u" and size > 1:
        return array.astype("int64", order="C")
    if size > {"f": 8, "c": 16}.get(kind, size):
        return array.astype("float64" if kind == "f" else "complex128", order="C")
    return array.astype(array.dtype.newbyteorder("="), order="C")


def to_tensor(value: Any, device: str | None = None) -> Tensor:
    """Convert without losing precision: Python floats become float64."""
    if isinstance(value, Tensor):
        return gathered(value)
    if hasattr(value, "__array__") or hasattr(value, "toarray"):
        array = as_array(value)
        if array.dtype.kind != "O":
            return torch.as_tensor(array, device=device)
        value = array.tolist()  # such as MATLAB's cell arrays
    if _holds_arrays(value):
        parts = [to_tensor(part, device) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"a list holds arrays of shapes {[tuple(p.shape) for p in parts]}")
        return torch.stack(together(parts))
    dtype = torch.cdouble if torch.as_tensor(value, device=device).is_complex() else torch.double
    return torch.as_tensor(value, dtype=dtype, device=device)


def _holds_arrays(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return any(getattr(part, "ndim", 0) or _holds_arrays(part) for part in value)


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)


def squared_norms(tensors: list[Tensor], batch_dims: int = 0) -> Tensor:
    """Sum |entry|^2 over all the tensors, keeping the first `batch_dims` dimensions."""
    sums = [
        widen(tensor).abs().square().reshape(*tensor.shape[:batch_dims], -1).sum(-1)
        for tensor in tensors
    ]
    return torch.stack([total.to(sums[0].device) for total in sums]).sum(0)


def per_instance(values: Tensor, like: Tensor) -> Tensor:
    """Append unit dimensions, so that one value per instance broadcasts against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def nodes_behind(*outputs: Tensor, is_last: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield each node of the graphs once, the nearest first, and none behind a last one."""
    nodes, seen = [output.grad_fn for output in outputs], set()
    for node in nodes:
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            if is_last is None or not is_last(node):
                nodes += [earlier for earlier, _ in node.next_functions]


def leaves_behind(*outputs: Tensor) -> Iterator[Tensor]:
    return (node.variable for node in nodes_behind(*outputs) if hasattr(node, "variable"))


@contextlib.contextmanager
def without_autocast() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "xpu", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
