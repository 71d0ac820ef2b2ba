"""CVXPY on the convex instances of `Decentralized.random`."""

from typing import Any

import cvxpy as cp
import numpy as np

from hibsa_torch import prox
from hibsa_torch.problems import Decentralized


def cvxpy_consensus(problem: Decentralized) -> tuple[np.ndarray, float]:
    """Return the agents' variables and the optimal value."""
    x = cp.Variable(tuple(problem.x0.shape))
    edges = zip(problem.edges.tolist(), problem.bounds.tolist(), strict=True)
    constraints = [cp.norm(x[i] - x[j]) <= bound for (i, j), bound in edges]
    total = 0
    objective: Any
    for i, (objective, h) in enumerate(zip(problem.objectives, problem.regularizers, strict=True)):
        features, targets = (objective.keywords[name].numpy() for name in ("features", "targets"))
        total += cp.sum_squares(features @ x[i] - targets) / len(targets)
        if isinstance(h, prox.Box):
            constraints += [x[i] >= h.low.number, x[i] <= h.high.number]
        else:
            total += h.weight.number * cp.norm(x[i], 1 if isinstance(h, prox.L1) else 2)
    value = cp.Problem(cp.Minimize(total), constraints).solve(solver=cp.SCS, eps=1e-10)
    return x.value, value
