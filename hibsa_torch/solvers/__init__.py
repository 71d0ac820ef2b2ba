"""Solvers for min-max problems with exact gradients."""

from .api import minimax, solve
from .fixed import FixedSteps
from .result import Result

__all__ = ["FixedSteps", "Result", "minimax", "solve"]
