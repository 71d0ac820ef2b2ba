"""Fixed-step methods for min over x of max_i losses(x)[i], on a batch of step-size pairs.

Each row of x is one run, with its own lr and rho. Each returns the last x.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from hibsa_torch import prox

Losses = Callable[[Tensor], Tensor]
_simplex = prox.Simplex()


def _uniform(losses: Losses, x: Tensor) -> Tensor:
    return _simplex(torch.zeros_like(losses(x)))


def _gradients(losses: Losses, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    values = losses(x)
    return torch.autograd.grad(values, x, y)[0], values.detach()


def descent_ascent(
    losses: Losses, x: Tensor, lr: Tensor, rho: Tensor, iterations: int, gamma: float = 0.0
) -> Tensor:
    """Alternating descent-ascent. With gamma = 1 it is HiBSA with the paper's r^(-1/4)."""
    y = _uniform(losses, x)
    for r in range(1, iterations + 1):
        x = x - lr * _gradients(losses, x, y)[0]
        y = _simplex((y + rho * losses(x)) / (1 + rho * gamma * r**-0.25))
    return x


def extragradient(losses: Losses, x: Tensor, lr: Tensor, rho: Tensor, iterations: int) -> Tensor:
    """Korpelevich's method: step with the gradients of a trial step."""
    y = _uniform(losses, x)
    for _ in range(iterations):
        down, up = _gradients(losses, x, y)
        down, up = _gradients(losses, x - lr * down, _simplex(y + rho * up))
        x, y = x - lr * down, _simplex(y + rho * up)
    return x


def smoothed_gda(losses: Losses, x: Tensor, lr: Tensor, rho: Tensor, iterations: int) -> Tensor:
    """Zhang, Xiao, Sun and Luo (2020): x is tied to a moving average of itself.

    The tie has weight 0.2 / lr, and the average moves half-way at each step.
    """
    y, average = _uniform(losses, x), x
    for _ in range(iterations):
        x = x - lr * _gradients(losses, x, y)[0] - 0.2 * (x - average)
        y = _simplex(y + rho * losses(x))
        average = (average + x) / 2
    return x
