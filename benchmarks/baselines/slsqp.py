"""SciPy's SLSQP on the epigraph form: minimise t subject to losses(x) <= t."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from hibsa_torch.problems import Beamforming

Array = np.ndarray
Model = tuple[Callable[[Array], Array], Callable[[Array], Array]]


def autograd_model(losses: Callable[[Tensor], Tensor]) -> Model:
    """Return the losses and their Jacobian, the latter from one vectorised backward pass."""

    def values(x: Array) -> Array:
        return losses(torch.tensor(x)).numpy()

    def jacobian(x: Array) -> Array:
        return torch.autograd.functional.jacobian(losses, torch.tensor(x), vectorize=True).numpy()

    return values, jacobian


def slsqp(
    model: Model,
    x0: Array,
    bounds: tuple[float | None, float | None] = (None, None),
    constraints: Sequence[dict[str, Any]] = (),
    tol: float = 1e-10,
) -> tuple[Array, int]:
    """Return x and the number of Jacobians. Further constraints see x with t appended."""
    values, jacobian = model
    first = values(x0)
    last, ones = np.eye(len(x0) + 1)[-1], np.ones((len(first), 1))
    epigraph = {
        "type": "ineq",
        "fun": lambda z: z[-1] - values(z[:-1]),
        "jac": lambda z: np.hstack([-jacobian(z[:-1]), ones]),
    }
    found = minimize(
        lambda z: z[-1],
        np.append(x0, first.max()),
        jac=lambda z: last.copy(),
        method="SLSQP",
        bounds=[bounds] * len(x0) + [(None, None)],
        constraints=[epigraph, *constraints],
        options={"ftol": tol, "maxiter": 1000},
    )
    return found.x[:-1], found.njev


def slsqp_beamforming(problem: Beamforming, tol: float = 1e-10, log: bool = True) -> float:
    """Return the least rate for one instance with unit budgets, from the solver's own start."""
    start = torch.view_as_real(problem.start())
    users = len(start)

    def losses(x: Tensor) -> Tensor:
        rates = problem.rates(torch.view_as_complex(x.view(start.shape)))
        return -rates.log() if log else -rates

    own = np.kron(np.eye(users), np.ones(start[0].numel()))
    power = {
        "type": "ineq",
        "fun": lambda z: 1 - own @ z[:-1] ** 2,
        "jac": lambda z: np.hstack([-2 * own * z[:-1], np.zeros((users, 1))]),
    }
    x, _ = slsqp(autograd_model(losses), start.flatten().numpy(), constraints=[power], tol=tol)
    beams = torch.view_as_complex(torch.tensor(x).view(start.shape))
    return problem.rates(beams / beams.norm(dim=-1, keepdim=True).clamp(min=1)).min().item()
