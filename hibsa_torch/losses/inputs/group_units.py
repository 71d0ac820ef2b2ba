"""The `reference` and `scale` of a `RobustLoss`."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..._tensors import to_tensor


def per_group(name: str, given: Any, names: Sequence[str] | None, size: int) -> Tensor | None:
    """Return a number, a vector or a dict by group as a vector on the CPU."""
    if given is None:
        return None
    if isinstance(given, str):
        raise ValueError(f"{name} must be a number for each group, got {given!r}")
    keys = list(given.keys()) if hasattr(given, "keys") else []
    if isinstance(given, Mapping) or any(isinstance(key, str) for key in keys):
        wanted = names if names and isinstance(keys[0], str) else range(size)
        if set(keys) != set(wanted):
            raise ValueError(f"{name} has the groups {keys}, and the loss {list(wanted)}")
        given = [float(given[key]) for key in wanted]
    values = to_tensor(given, "cpu").detach().to("cpu", copy=True).double()
    if values.shape not in ((), (size,)):
        raise ValueError(f"{name} must have shape ({size},), got {tuple(values.shape)}")
    if not values.isfinite().all() or (name == "scale" and not (values > 0).all()):
        kind = "positive and finite" if name == "scale" else "finite"
        raise ValueError(f"{name} must be {kind}, got {values.tolist()}")
    return values.expand(size)
