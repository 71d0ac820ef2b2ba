"""Which constraint stands where among the multipliers, and reading values in that order."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._checks import count
from ..._ranks import gathered
from ..._readout import Readout
from ..._tensors import common_device, moved, to_tensor, together
from .grouping import joined
from .names import checked_names, unknown


class Layout:
    """The inequalities or the equalities.

    Attributes:
        sizes: the number of entries under each name, or None if they have no names.
    """

    def __init__(self, kind: str, given: int | Iterable[str] | Mapping[str, int]) -> None:
        self.kind = kind
        self.sizes: dict[str, int] | None = None
        if isinstance(given, Iterable) and not isinstance(given, Tensor):
            names = checked_names(kind, given)
            sizes = given if isinstance(given, Mapping) else dict.fromkeys(names, 1)
            self.sizes = {name: count(f"the size of {name!r}", sizes[name]) for name in names}
            given = sum(self.sizes.values())
        self.size = count(kind, given, least=0)

    def labels(self) -> Iterator[str]:
        for name, size in (self.sizes or {self.kind: self.size}).items():
            is_single = size == 1 and self.sizes
            yield from [name] if is_single else (f"{name}[{entry}]" for entry in range(size))

    def values(self, given: Any, like: Tensor, expected: int | None = None) -> list[Tensor]:
        """Return the values in order. None, or a name left out, gives NaN: not evaluated."""
        if isinstance(given, Mapping):
            for name in given:
                if name not in (self.sizes or ()):
                    raise unknown("constraint", name, self.sizes)
            parts = [self._part(given.get(n), like, size) for n, size in (self.sizes or {}).items()]
            for part, (name, size) in zip(parts, (self.sizes or {}).items(), strict=True):
                if part.numel() != size:
                    raise ValueError(f"expected {size} values for {name!r}, got {part.numel()}")
        else:
            several = isinstance(given, Iterable) and not hasattr(given, "shape")
            parts = [self._part(part, like, 1) for part in (given if several else [given])]
        expected = self.size if expected is None else expected
        if sum(part.numel() for part in parts) != expected:
            got = sum(part.numel() for part in parts)
            raise ValueError(f"expected {expected} {self.kind}, got {got}")
        return parts

    def _part(self, value: Any, like: Tensor, size: int) -> Tensor:
        if value is None:
            return like.new_full((size,), torch.nan)
        value = gathered(value)
        part = joined(self.kind, value)
        return (part if part is value else part.to(like.dtype)).reshape(-1)


def is_given(values: Any) -> bool:
    """None says that the values could not be evaluated, so the default is an empty tuple."""
    return not isinstance(values, tuple) or bool(values)


def per_constraint(name: str, given: Any, layouts: list[Layout], default: float) -> Tensor:
    """Return a number, a vector or a dict by name as one float64 value for each constraint."""
    size = sum(layout.size for layout in layouts)
    values = torch.full((size,), default, dtype=torch.float64, device="cpu")
    places = _places(layouts)
    by_name: Mapping[Any, Any] = given if isinstance(given, Mapping) else {None: given}
    for key, value in by_name.items():
        if key is not None and key not in places:
            raise unknown("constraint", key, places)
        target, value = values[places.get(key, slice(None))], to_tensor(value, "cpu").detach()
        if value.numel() not in (1, len(target)) or value.isnan().any():
            raise ValueError(f"{name} needs one number or {len(target)}, got {value.tolist()}")
        target.copy_(value.reshape(-1))
    return values


def measurements(given: Any, proxies: Tensor, layouts: list[Layout], indexed: bool) -> Tensor:
    """Return the measured values, shaped as the proxies. A name left out is its own measure."""
    if given is None:
        return torch.full_like(proxies, torch.nan)
    if not isinstance(given, Mapping):
        parts = Layout("measured values", len(proxies)).values(given, proxies)
        return torch.cat([moved(part.detach(), proxies.device, proxies.dtype) for part in parts])
    if indexed:
        raise ValueError("with index, measured must be a tensor or a list, not a dict")
    values, places = proxies.clone(), _places(layouts)
    for name, value in given.items():
        if name not in places:
            raise unknown("constraint", name, places)
        size = places[name].stop - places[name].start
        (part,) = Layout("measured values", {name: size}).values({name: value}, proxies)
        values[places[name]] = moved(part.detach(), proxies.device, proxies.dtype)
    return values


def _places(layouts: list[Layout]) -> dict[str, slice]:
    places, start = {}, 0
    for layout in layouts:
        end = start + layout.size
        for label, length in (layout.sizes or {}).items():
            places[label], start = slice(start, start + length), start + length
        start = end
    return places


def flat_values(
    layouts: list[Layout], loss: Tensor, given: tuple[Any, Any], index: Any, checks: Readout
) -> tuple[list[Tensor], Tensor | None, Tensor | None]:
    """Return the values as flat tensors, and with `index` their multipliers' places.

    The third result marks the entries of an index on a device that are out of range.
    """
    if index is None:
        pairs = zip(layouts, given, strict=True)
        parts = [part for layout, values in pairs for part in layout.values(values, loss)]
        return together([loss, *parts])[1:], None, None
    kinds = [kind for kind in (0, 1) if is_given(given[kind])]
    if len(kinds) != 1:
        raise ValueError("with index, pass either inequalities or equalities")
    layout = layouts[kinds[0]]
    index = gathered(index) if isinstance(index, Tensor) else torch.as_tensor(index)
    if index.is_floating_point() or index.dtype == torch.bool:
        raise TypeError(f"index must hold integers, got {index.dtype}")
    index = index.reshape(-1).long()
    message = f"index {{}} is out of range for {layout.size} {layout.kind}"
    checks.refuse(index, lambda entries: (entries < 0) | (entries >= layout.size), message)
    parts = together([loss, *layout.values(given[kinds[0]], loss, expected=len(index))])[1:]
    offset, device = kinds[0] * layouts[0].size, common_device(parts)
    if index.is_cpu:
        return parts, moved(index + offset, device), None
    if not layout.size:
        raise ValueError(f"got an index, but the loss has no {layout.kind}")
    index = moved(index, device)
    inside = index.clamp(0, layout.size - 1)
    return parts, inside + offset, inside != index
