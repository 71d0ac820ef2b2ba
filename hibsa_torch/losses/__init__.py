"""Losses that are linear in y and carry y themselves."""

from .constrained import ConstrainedLoss
from .robust import RobustLoss
from .tail import tail_loss

__all__ = ["ConstrainedLoss", "RobustLoss", "tail_loss"]
