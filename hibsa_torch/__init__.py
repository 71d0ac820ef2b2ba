"""HiBSA, a min-max optimizer for PyTorch."""

from . import prox, schedules
from .losses import ConstrainedLoss, RobustLoss
from .optimizer import HiBSA
from .updates import Subproblem

__all__ = ["ConstrainedLoss", "HiBSA", "RobustLoss", "Subproblem", "prox", "schedules"]
