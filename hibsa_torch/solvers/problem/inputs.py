"""Reading the results of the user's functions."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ..._tensors import together
from ..rows import joined

_OWN_JACOBIAN = (
    "write it with torch ops, or bring its Jacobian J as `value + J @ (x - x.detach())`, "
    "calling NumPy on x.detach().numpy()"
)


def explained(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function, and add the remedy to torch's errors for NumPy and mixed precisions."""
    try:
        return function(*arguments)
    except (RuntimeError, TypeError) as error:
        text = str(error)
        if "numpy" in text.lower():
            raise TypeError(f"the function uses NumPy on x ({text}); {_OWN_JACOBIAN}") from error
        if "same device" in text:
            raise RuntimeError(f"{text}; put a start on the function's device") from error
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
    return joined(together(rows)), sizes
