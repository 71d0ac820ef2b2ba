"""Proximal operators: each stands for a convex penalty h and a convex set X together.

    prox(point, step) = argmin over v in X of  step * h(v) + |v - point|^2 / 2

Any callable `(point, step) -> point` is a prox. Those here act along the last dimension unless
given `dim`; the other dimensions are a batch.
"""

from .base import Prox
from .penalties import L1, GroupL2
from .pulls import KLPull, SquaredPull
from .sets import Ball, Box, NonNegative
from .simplex import Budget, CappedSimplex, Simplex

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Budget",
    "CappedSimplex",
    "GroupL2",
    "KLPull",
    "NonNegative",
    "Prox",
    "Simplex",
    "SquaredPull",
]
