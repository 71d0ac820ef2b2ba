"""Losses that are linear in y and carry y themselves."""

from .constrained import ConstrainedLoss
from .robust import RobustLoss

__all__ = ["ConstrainedLoss", "RobustLoss"]
