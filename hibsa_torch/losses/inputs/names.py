"""Names for groups and constraints."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ..._checks import count

_MOST_SHOWN = 8


def names_and_count(num_groups: int | Iterable[str]) -> tuple[tuple[str, ...] | None, int]:
    if isinstance(num_groups, Iterable) and not isinstance(num_groups, Tensor):
        names = checked_names("num_groups", num_groups)
        return names, count("num_groups", len(names))
    return None, count("num_groups", num_groups)


def checked_names(what: str, given: Iterable[Any]) -> tuple[str, ...]:
    if isinstance(given, str | set | frozenset):
        raise TypeError(f"{what} must be a number or an ordered list of names, got {given!r}")
    names = list(given)
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"names in {what} must be strings, got {name!r}")
    for name, times in Counter(names).items():
        if times > 1:
            raise ValueError(f"{what} has the name {name!r} more than once")
    return tuple(map(str, names))


def unknown(what: str, name: Any, names: Iterable[str] | None) -> ValueError:
    if not names:
        return ValueError(f"got the {what} {name!r}, but the constructor was given no names")
    known = list(names)
    shown = ", ".join(map(repr, known[:_MOST_SHOWN])) + (", ..." if known[_MOST_SHOWN:] else "")
    return ValueError(f"unknown {what} {name!r}; the names are {shown}")
