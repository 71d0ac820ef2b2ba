"""Finite minimax problems with known optima, for the benchmark and the tests.

`PUBLISHED` are from Luksan and Vlcek's collection of non-smooth test problems. The optima of `HARD`
follow from their construction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, stack


@dataclass(frozen=True)
class Case:
    losses: Callable[[Tensor], Tensor]
    start: tuple[float, ...]
    optimum: float

    def x0(self) -> Tensor:
        return torch.tensor(self.start, dtype=torch.float64)

    def error(self, value: float) -> float:
        """Return the relative error, or the absolute one where the optimum is zero."""
        return abs(value - self.optimum) / (abs(self.optimum) or 1)


def _both_signs(residuals: Tensor) -> Tensor:
    return torch.cat([residuals, -residuals])


def _penalised(f: Tensor, constraints: Tensor) -> Tensor:
    return torch.cat([f[None], f + 10 * constraints])


def _cb(x: Tensor, first: Tensor) -> Tensor:
    return stack([first, (2 - x).square().sum(), 2 * (x[1] - x[0]).exp()])


def crescent(x: Tensor) -> Tensor:
    w = x[0] ** 2 + (x[1] - 1) ** 2
    return stack([w + x[1] - 1, -w + x[1] + 1])


def rosen_suzuki(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the objective and the three constraints."""
    squares = x.new_tensor([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    slopes = x.new_tensor([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    values = squares @ x**2 + slopes @ x - x.new_tensor([0, 8, 10, 5])
    return values[0], values[1:]


def spiral(x: Tensor) -> Tensor:
    r = x.norm()
    return (x - r * stack([r.cos(), r.sin()])) ** 2 + 0.005 * r**2


def wong1(x: Tensor) -> Tensor:
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    objective = objective + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    constraints = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return _penalised(objective, stack(constraints))


def evd52(x: Tensor) -> Tensor:
    a, b, c = x
    squares = [x @ x - 1, a**2 + b**2 + (c - 2) ** 2, a + b + c - 1, a + b - c + 1]
    return stack([*squares, 2 * a**3 + 6 * b**2 + 2 * (5 * c - a + 1) ** 2, a**2 - 9 * c])


def davidon2(x: Tensor) -> Tensor:
    t = 0.2 * torch.arange(1, 21).to(x)
    return (x[0] + x[1] * t - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def oet6(x: Tensor) -> Tensor:
    t = torch.arange(21).to(x) / 20 - 0.5
    return _both_signs(x[0] * (x[2] * t).exp() + x[1] * (x[3] * t).exp() - 1 / (1 + t))


def polak2(x: Tensor) -> Tensor:
    rest = (1e-4 * x[0]) ** 2 + x[2] ** 2 + 4 * x[3] ** 2 + x[4:].square().sum()
    return (rest + (x[1] + x.new_tensor([2, -2])) ** 2).exp()


def polak6(x: Tensor) -> Tensor:
    first = x[0] - (x[3] + 1) ** 4
    return _penalised(*rosen_suzuki(stack([first, x[1] - first**4, x[2], x[3]])))


def maxquad(x: Tensor) -> Tensor:
    i, k = torch.arange(1, 11).to(x), torch.arange(1, 6).to(x)[:, None]
    upper = ((i[:, None] / i).exp() * (i[:, None] * i).cos()).triu(1) * k.sin()[..., None]
    off = upper + upper.mT
    matrices = off + torch.diag_embed(i / 10 * k.sin().abs() + off.abs().sum(-1))
    return matrices @ x @ x - ((i / k).exp() * (i * k).sin()) @ x


def chebyshev(x: Tensor) -> Tensor:
    """Fit t^8 by lower powers, on a grid that holds the extremes of the best error, 2^-7."""
    t = (torch.arange(65).to(x) * math.pi / 64).cos()
    return _both_signs(t**8 - t[:, None] ** torch.arange(8) @ x)


def ill_conditioned(x: Tensor) -> Tensor:
    """Two rotated quadratics of condition 1e6, mirrored about 0, where each is 1."""
    i = torch.arange(len(x)).to(x)
    mirror = torch.eye(len(x)).to(x) - 2 * torch.outer(i + 1, i + 1) / (i + 1).square().sum()
    z = mirror @ x * 1e3 ** (i / i[-1])
    return stack([(z - 1).square().mean(), (z + 1).square().mean()])


def valley(x: Tensor) -> Tensor:
    """Rosenbrock's valley with a crease along its floor."""
    return _both_signs(10 * (x[1:] - x[:-1] ** 2)) + (1 - x[0]) ** 2


def logarithms(x: Tensor) -> Tensor:
    """NaN outside the open simplex, whose centre is the solution."""
    return -torch.cat([x, 1 - x.sum(0, keepdim=True)]).log()


SMALL = {
    "CB2": Case(lambda x: _cb(x, x[0] ** 2 + x[1] ** 4), (2, 2), 1.9522245),
    "CB3": Case(lambda x: _cb(x, x[0] ** 4 + x[1] ** 2), (2, 2), 2),
    "DEM": Case(lambda x: stack([5 * x[0] + x[1], x[1] - 5 * x[0], x @ x + 4 * x[1]]), (1, 1), -3),
    "LQ": Case(lambda x: stack([-x.sum(), x @ x - 1 - x.sum()]), (-0.5, -0.5), -math.sqrt(2)),
    "Crescent": Case(crescent, (-1.5, 2), 0),
    "Rosen-Suzuki": Case(lambda x: _penalised(*rosen_suzuki(x)), (0, 0, 0, 0), -44),
}
PUBLISHED = {
    "Mifflin 1": Case(lambda x: stack([-x[0], 20 * (x @ x - 1) - x[0]]), (0.8, 0.6), -1),
    "Spiral": Case(spiral, (1.41831, -4.79462), 0),
    "EVD52": Case(evd52, (1, 1, 1), 3.5997193),
    "Wong 1": Case(wong1, (1, 2, 0, 4, 0, 1, 1), 680.63006),
    "Davidon 2": Case(davidon2, (25, 5, -5, -1), 115.70644),
    "OET6": Case(oet6, (1, 1, -3, -1), 0.0020160753),
    "Polak 2": Case(polak2, (100,) + (0.1,) * 9, math.exp(4)),
    "Polak 6": Case(polak6, (0, 0, 0, 0), -44),
    "Maxquad": Case(maxquad, (1,) * 10, -0.8414083),
    "Goffin": Case(lambda x: 50 * x - x.sum(), tuple(i - 24.5 for i in range(50)), 0),
    "Maxq": Case(lambda x: x**2, (*range(1, 11), *range(-11, -21, -1)), 0),
}
HARD = {
    "ill-conditioned": Case(ill_conditioned, (1,) * 10, 1),
    "creased valley": Case(valley, (-1.2, 1, 1), 0),
    "Chebyshev fit": Case(chebyshev, (0,) * 8, 2**-7),
    "200 active losses": Case(
        lambda x: (x - torch.eye(200).to(x)).square().sum(-1), (1, -1) * 100, 1 - 1 / 200
    ),
    "NaN outside": Case(logarithms, (0.97, 0.001, 0.01), math.log(4)),
}
