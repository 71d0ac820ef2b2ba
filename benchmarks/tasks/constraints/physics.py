"""Physics-informed networks, whose boundary values are equalities. Violations are absolute."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .task import Late, Method, Score, Setting, adam, network


def poisson(method: Method, setting: Setting) -> Score:
    """u'' = -9 pi^2 / 4 sin(3 pi x / 2) on a fixed grid, so that gradients are exact."""
    net, wave = network(1, 24, 24, 1), 1.5 * math.pi
    grid = torch.linspace(-1, 1, 48)[:, None]

    def residual() -> Tensor:
        x = grid.clone().requires_grad_()
        curvature = _slopes(_slopes(net(x), x), x)
        return curvature + wave**2 * (wave * grid).sin()

    def exact(x: Tensor) -> Tensor:
        return (wave * x).sin() + x / 2

    return _solve(method, setting.steps(1500), net, residual, exact, grid[[0, -1]], grid)


def advection(method: Method, setting: Setting) -> Score:
    """u_t + 1.5 u_x = 0 at random points, with 32 initial and inflow values."""
    net, line = network(2, 24, 24, 1), torch.linspace(-1, 1, 17)
    side = -torch.ones(16)
    edge = torch.cat([torch.stack([line[1:], side], 1), torch.stack([side, line[:-1]], 1)])

    def residual() -> Tensor:
        points = (2 * torch.rand(48, 2) - 1).requires_grad_()
        return _slopes(net(points), points) @ torch.tensor([1.5, 1.0])

    def exact(points: Tensor) -> Tensor:
        return (2 * (points[:, :1] - 1.5 * points[:, 1:])).sin()

    grid = torch.cartesian_prod(line, line)
    return _solve(method, setting.steps(2000), net, residual, exact, edge, grid)


def _slopes(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def _solve(
    method: Method,
    steps: int,
    net: torch.nn.Module,
    residual: Callable[[], Tensor],
    exact: Callable[[Tensor], Tensor],
    edge: Tensor,
    grid: Tensor,
) -> Score:
    step, wanted = method(adam(net.parameters(), 3e-3), len(edge), equal=True), exact(edge)

    def measure() -> tuple[Tensor, Tensor]:
        error = (net(grid) - exact(grid)).norm() / exact(grid).norm()
        return error, (net(edge) - wanted).abs().mean()

    late = Late(steps)
    for done in range(steps):
        step(residual().square().mean(), (net(edge) - wanted)[:, 0])
        late.look(done, measure)
    return late.score()
