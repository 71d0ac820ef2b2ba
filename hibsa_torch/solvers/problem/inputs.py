"""Reading the user's bounds and the results of the user's functions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...prox import Box

_OWN_JACOBIAN = (
    "write it with torch ops, or bring its Jacobian J as `value + J @ (x - x.detach())`, "
    "calling NumPy on x.detach().numpy()"
)


def prox_from(prox: Any, bounds: Any) -> Any:
    """Return the prox, or a Box for SciPy's `Bounds`, one (low, high) or one for each variable."""
    if bounds is None and not hasattr(prox, "lb"):
        return prox
    if bounds is not None and prox is not None:
        raise ValueError("pass either prox or bounds; the other limits can be inequalities")
    bounds = prox if bounds is None else bounds
    if hasattr(bounds, "lb"):
        return Box(*(b.item() if b.size == 1 else b for b in (bounds.lb, bounds.ub)))
    pairs = bounds.tolist() if hasattr(bounds, "tolist") else list(bounds)
    if len(pairs) == 2 and all(limit is None or isinstance(limit, int | float) for limit in pairs):
        return Box(*pairs)
    if not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs):
        raise ValueError(
            f"bounds must be one (low, high) pair, or one for each variable, got {bounds!r}; "
            "for two arrays use prox=Box(low, high)"
        )
    low = [-math.inf if pair[0] is None else float(pair[0]) for pair in pairs]
    return Box(low, [math.inf if pair[1] is None else float(pair[1]) for pair in pairs])


def explained(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function, and add the remedy to torch's errors for NumPy and mixed precisions."""
    try:
        return function(*arguments)
    except (RuntimeError, TypeError) as error:
        text = str(error)
        if "numpy" in text.lower():
            raise TypeError(f"the function uses NumPy on x ({text}); {_OWN_JACOBIAN}") from error
        if "dtype" in text or "scalar type" in text or "Double" in text:
            raise TypeError(
                f"the function mixes precisions ({text}); give the start and the function's "
                "tensors one dtype, such as with .double()"
            ) from error
        raise


def as_rows(name: str, result: Any, instances: int | None) -> tuple[Tensor, list[tuple[str, int]]]:
    """Return a result as one row for each instance, and the name and size of each part.

    A result is a tensor, or a list or dict of them. `instances` is None outside a batch.
    """
    parts = {name: result}
    if isinstance(result, Mapping | list | tuple) and result:
        pairs = result.items() if isinstance(result, Mapping) else enumerate(result)
        parts = {key if isinstance(key, str) else f"{name}[{key}]": part for key, part in pairs}
    rows = []
    for part in parts.values():
        if not isinstance(part, Tensor) or not part.is_floating_point():
            got = part.dtype if isinstance(part, Tensor) else type(part).__name__
            remedy = "" if isinstance(part, Tensor) else f"; {_OWN_JACOBIAN}"
            raise TypeError(f"{name} must return a real floating-point tensor, got {got}{remedy}")
        if instances is not None and part.shape[:1] != (instances,):
            raise ValueError(
                f"with batched=True {name} must return one row for each of the {instances} "
                f"instances, got shape {tuple(part.shape)}"
            )
        if sum(size != 1 for size in part.shape[instances is not None :]) > 1:
            wanted = f"({name},)" if instances is None else f"(instances, {name})"
            raise ValueError(f"{name} must return shape {wanted}, got {tuple(part.shape)}")
        rows.append(part.reshape(instances or 1, -1))
    sizes = [(key, row.shape[1]) for key, row in zip(parts, rows, strict=True)]
    return rows[0] if len(rows) == 1 else torch.cat(rows, 1), sizes
