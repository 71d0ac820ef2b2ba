"""Projected gradient ascent on weighted beamforming rates: BSUM-LSE and the paper's HiBSA.

The two differ in the weights alone, so one loop gives them the same costs and stopping rule.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hibsa_torch import prox
from hibsa_torch.problems import Beamforming


class Ascent(NamedTuple):
    least_rates: Tensor
    iterations: Tensor
    curve: list[float]  # the mean least rate at each iteration


def ascend_rates(
    problem: Beamforming,
    lr: Tensor | float,
    iterations: int,
    *,
    nu: float | None = None,
    rho: Tensor | float = 0.0,
    stop_at: float = 0.0,
) -> Ascent:
    """Run BSUM-LSE with `nu`, or else HiBSA with `rho`, on a batch with unit budgets.

    An instance stops, and stops costing time, once its least rate changes by under `stop_at`.
    """
    x = problem.start()
    rows = torch.arange(len(x))
    lr, rho = (torch.as_tensor(step, dtype=torch.float64).expand(len(x)) for step in (lr, rho))
    y = torch.full_like(problem.noise, 1 / x.shape[1])
    least, spent = torch.zeros_like(lr), torch.zeros_like(rows)
    running, curve = torch.ones_like(rows, dtype=torch.bool), []
    simplex, ball = prox.Simplex(), prox.Ball(1)
    for r in range(iterations + 1):
        rates = problem.rates(x.requires_grad_())
        now, before = rates.detach().amin(-1), least[rows]
        least[rows[running]], spent[rows[running]] = now[running], r
        curve.append(least.mean().item())
        running &= (now - before).abs() >= stop_at * before
        if not running.any():
            break
        if nu is not None:  # the gradient of the log-sum-exp (7)
            y = (-nu * math.log(2) * rates.detach()).softmax(-1)
        elif r > 0:
            y = simplex((y - rho[:, None] * rates.detach()) / (1 + rho[:, None] * r**-0.25))
        (gradient,) = torch.autograd.grad(rates, x, y)
        x = ball(x.detach() + lr[:, None, None] * gradient)
        if running.double().mean() < 0.8:
            problem = Beamforming(problem.covariances[running], problem.noise[running])
            rows, x, y, lr, rho, running = (t[running] for t in (rows, x, y, lr, rho, running))
    return Ascent(least, spent, curve)


def tuned_steps(
    problem: Beamforming, iterations: int, nu: float | None, stop_at: float = 1e-7
) -> tuple[dict[str, float], float]:
    """Return the best of six settings on these draws, and its mean least rate."""
    if nu is None:
        settings = [{"lr": lr, "rho": rho} for lr in (0.1, 0.5, 2.5) for rho in (0.1, 1.0)]
    else:
        settings = [{"lr": lr, "rho": 0.0} for lr in (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)]
    draws = len(problem.noise)
    copies = Beamforming(problem.covariances.repeat(6, 1, 1, 1, 1), problem.noise.repeat(6, 1))
    lr, rho = (
        torch.tensor([s[key] for s in settings]).repeat_interleave(draws) for key in ("lr", "rho")
    )
    ends = ascend_rates(copies, lr, iterations, nu=nu, rho=rho, stop_at=stop_at).least_rates
    means = ends.view(6, draws).mean(-1)
    return settings[means.argmax()], means.max().item()
