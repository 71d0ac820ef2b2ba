"""The paper's lemmas and propositions, as they are stated."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import torch

from hibsa_torch import HiBSA, minimax, prox, schedules
from hibsa_torch.problems import Decentralized, PowerControl
from tests.helpers import assert_near, leaf

pytestmark = pytest.mark.usefixtures("float64")


def trajectory(theta, choose, seed):
    """Run two blocks on f = sum cos(x) + y'Ax - theta |y|^2 / 2, with L1 terms and boxes.

    Returns the options, L_y, and (x, y, objective) for r = 1, 2, ...
    """
    torch.manual_seed(seed)
    a = torch.randn(3, 4) / 2
    l_x, l_y = (
        (1 + torch.linalg.matrix_norm(a, 2).item() ** 2) ** 0.5,
        torch.linalg.matrix_norm(torch.cat([a, theta * torch.eye(3)], 1), 2).item(),
    )
    options = choose(l_x, l_y)
    blocks, y = [leaf(torch.rand(2)), leaf(torch.rand(2))], leaf(torch.rand(3))
    h, g = prox.L1(0.1, within=prox.Box(-2, 2)), prox.L1(0.05, within=prox.Box(-1, 1))
    opt = HiBSA([{"params": b} for b in blocks], [y], min_prox=h, max_prox=g, **options)

    def f():
        x = torch.cat(blocks)
        return x.cos().sum() + y @ a @ x - theta / 2 * y @ y

    path = []
    for _ in range(300):
        x = torch.cat(blocks).detach()
        path.append(
            (x, y.detach().clone(), (f() + 0.1 * x.abs().sum() - 0.05 * y.abs().sum()).item())
        )
        opt.step(f)
    return options, l_y, path


def squared(v):
    return (v @ v).item()


@pytest.mark.parametrize("seed", range(3))
def test_potential_30_falls_under_31(seed):
    theta = 1.5
    options, l_y, path = trajectory(theta, lambda *ls: schedules.strongly_concave(*ls, theta), seed)
    rho = options["rho"]
    weight = 2 / (rho**2 * theta) + 1 / (2 * rho) - 4 * (1 / rho - l_y**2 / (2 * theta))
    potential = [new[2] + weight * squared(new[1] - old[1]) for old, new in pairwise(path)]
    # Once the iterates have arrived, the potential's changes are rounding alone.
    moving = np.array([squared(new[0] - old[0]) > 1e-12 for old, new in pairwise(path)])[1:]
    assert moving.sum() > 30
    assert (np.diff(potential)[moving] < 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_inequality_37_holds_under_36(seed):
    options, l_y, path = trajectory(0.0, lambda *ls: schedules.concave(*ls, rho=0.5), seed)
    rho, mu, beta, gamma = options["rho"], 1 / options["lr"], options["beta"], options["gamma"]
    x, y, objective = ({r: point[i] for r, point in enumerate(path, 1)} for i in range(3))

    def next_potential(r):
        weight = (
            1 / (2 * rho) + 2 / (rho**2 * gamma(r)) + 2 / rho**2 * (1 / gamma(r + 1) - 1 / gamma(r))
        )
        pull = gamma(r) / 2 + 2 / rho * (gamma(r - 1) / gamma(r) - 1)
        return weight * squared(y[r + 1] - y[r]) + objective[r + 1] - pull * squared(y[r + 1])

    for r in range(3, 299):
        alpha = beta(r) / 2 + mu - rho * l_y**2 / 2 - 2 * l_y**2 / (rho * gamma(r) ** 2)
        bound = -alpha * squared(x[r + 1] - x[r]) - squared(y[r + 1] - y[r]) / (10 * rho)
        bound += (gamma(r - 1) - gamma(r)) / 2 * squared(y[r + 1])
        bound += 2 / rho * (gamma(r - 2) / gamma(r - 1) - gamma(r - 1) / gamma(r)) * squared(y[r])
        assert alpha > 0
        assert next_potential(r) - next_potential(r - 1) <= bound


def test_proposition_1_y_is_the_multiplier_of_problem_2():
    targets, edges = 2 * torch.randn(4, 2), [(0, 1), (1, 2), (1, 3)]
    objectives = [lambda x, t=t: (x - t).square().sum() for t in targets]
    result = Decentralized(objectives, edges, torch.zeros(4, 2), 0.5, prox.L1(0.3)).solve()
    x, z = cp.Variable((4, 2)), cp.Variable((3, 2))
    coupling = cp.vstack([x[i] - x[j] for i, j in edges]) - z == 0
    objective = cp.sum_squares(x - targets.numpy()) + 0.3 * cp.sum(cp.abs(x))
    problem = cp.Problem(cp.Minimize(objective), [coupling, cp.norm(z, axis=1) <= 0.5])
    problem.solve(solver=cp.SCS, eps=1e-10)
    assert_near(result.x, x.value, 1e-6)
    assert_near(result.y, coupling.dual_value, 1e-6)


def test_proposition_2_stationary_points_meet_kkt_conditions_26():
    problem = PowerControl.random(users=4, channels=2)
    result = minimax(lambda p: -problem.rates(p), torch.full((4, 2), 0.5), prox.Budget(1))
    powers, y = leaf(result.x), result.y
    rates = problem.rates(powers)
    (gradient,) = torch.autograd.grad(y @ rates, powers)
    # No feasible x does better to first order: the best one puts each budget on one channel.
    assert gradient.amax(-1).clamp(min=0).sum() - (gradient * powers).sum() < 1e-6
    assert_near(y * (rates - rates.min()), torch.zeros(4), 1e-6)
    assert_near(y.sum(), 1.0)
    assert (y >= 0).all()
