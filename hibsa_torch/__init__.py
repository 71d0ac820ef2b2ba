"""HiBSA, a min-max optimizer for PyTorch."""

from . import prox, schedules
from .evaluation import GroupMeans
from .losses import ConstrainedLoss, RobustLoss, tail_loss
from .optimizer import Attachment, HiBSA, attach
from .perturbation import worst_perturbation
from .plotting import plot_reports
from .refit import refit_head
from .sampler import GroupBalancedSampler
from .solvers import FixedSteps, Result, minimax, solve
from .updates import Subproblem

__version__ = "0.4.0"

__all__ = [
    "Attachment",
    "ConstrainedLoss",
    "FixedSteps",
    "GroupBalancedSampler",
    "GroupMeans",
    "HiBSA",
    "Result",
    "RobustLoss",
    "Subproblem",
    "attach",
    "minimax",
    "plot_reports",
    "prox",
    "refit_head",
    "schedules",
    "solve",
    "tail_loss",
    "worst_perturbation",
]
