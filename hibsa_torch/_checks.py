"""Checks on numeric options, with errors that quote the bad value."""

import math
from numbers import Integral
from typing import Any


def finite(name: str, value: Any) -> float:
    number = _as_float(name, value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value}")
    return number


def non_negative(name: str, value: Any) -> float:
    number = value if type(value) is float else _as_float(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and non-negative, got {value}")
    return number


def positive(name: str, value: Any) -> float:
    number = _as_float(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be finite and positive, got {value}")
    return number


def fraction(name: str, value: Any) -> float:
    number = _as_float(name, value)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must lie in [0, 1], got {value}")
    return number


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def _as_float(name: str, value: Any) -> float:
    if not isinstance(value, str | bytes):
        try:
            return float(value)
        except (TypeError, ValueError, RuntimeError):
            pass
    raise TypeError(f"{name} must be a real number, got {value!r}")
