"""SciPy's SLSQP on the epigraph form: minimise t subject to losses(x) <= t."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from hibsa_torch.problems import Beamforming, PowerControl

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


def slsqp_power_control(
    problem: PowerControl, model: Model, log: bool, tol: float = 1e-10
) -> float:
    """Return the least rate for one instance with unit budgets, from even powers.

    With `log`, the model takes the logarithms of the powers on a single channel.
    """
    users, channels = problem.gains.shape[1:]
    if log:
        powers = np.exp(slsqp(model, np.zeros(users), (None, 0), tol=tol)[0])
    else:
        own = np.hstack([np.kron(np.eye(users), np.ones(channels)), np.zeros((users, 1))])
        budgets = [{"type": "ineq", "fun": lambda z: 1 - own @ z, "jac": lambda z: -own}]
        even = np.full(users * channels, 1 / channels)
        powers = slsqp(model, even, (0, 1), budgets if channels > 1 else [], tol)[0]
    powers = powers.reshape(users, channels)
    return problem.rates(powers / powers.sum(-1, keepdims=True).clip(min=1)).min().item()


def power_model_by_autograd(problem: PowerControl, log: bool) -> Model:
    shape = problem.gains.shape[1:]
    if log:
        return autograd_model(lambda z: -problem.rates(z.exp().view(shape)).log())
    return autograd_model(lambda p: -problem.rates(p.view(shape)))


def power_model_by_hand(problem: PowerControl, log: bool) -> Model:
    """The same in NumPy, for one channel with unit noise."""
    gains = problem.gains[..., 0].numpy()
    direct = gains.diagonal()
    cross = (gains - np.diag(direct)).T

    def values(x: Array) -> Array:
        powers = np.exp(x) if log else x
        rates = np.log2(1 + direct * powers / (1 + cross @ powers))
        return -np.log(rates) if log else -rates

    def jacobian(x: Array) -> Array:
        powers = np.exp(x) if log else x
        floor = 1 + cross @ powers
        total = floor + direct * powers
        slopes = gains.T / total[:, None] - cross / floor[:, None]
        return -slopes * powers / np.log(total / floor)[:, None] if log else -slopes / np.log(2)

    return values, jacobian
