import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from baselines import power

from hibsa_torch import FixedSteps, minimax, prox
from hibsa_torch.problems import Jamming, PowerControl
from tests.helpers import assert_near


def test_rates_by_hand_fix_the_index_order_and_units():
    gains = np.array([[3.0, 2.0], [0.0, 9.0]])  # only transmitter 0 disturbs, at receiver 1
    assert_near(PowerControl(gains).rates([[1.0], [1.0]]), [2.0, 2.0])
    jammed = Jamming(gains, [[2.0], [0.0]])
    assert_near(jammed.rates([[1.0], [1.0]], [1.0]), [1.0, 2.0])


def test_single_channel_reaches_the_global_optimum():
    problem = PowerControl.random(batch=1000, seed=7)
    best = power.best_common_rate(problem.gains.numpy())
    assert (abs(problem.solve().value.numpy() / best - 1) <= 1e-3).mean() >= 0.999


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_per_user_budgets_and_noise_in_physical_units(dtype):
    gains = 1e-10 * PowerControl.random(users=4, batch=5).gains.numpy()
    budget, noise = np.array([1e-3, 2e-1, 5e-3, 1e-2]), np.array([1e-13, 1e-12, 3e-13, 1e-13])
    result = PowerControl(gains.astype(dtype), noise, budget).solve()
    assert result.converged.all()
    assert (result.x[..., 0].numpy() <= budget * (1 + 1e-6)).all()
    assert_near(
        result.value / torch.tensor(power.best_common_rate(gains, noise, budget)),
        [1.0] * 5,
        2 * result.tol,
    )


@pytest.mark.parametrize("channels", [1, 3])
def test_weights_equalise_the_weighted_rates(channels):
    weights = torch.tensor([1.0, 2.0, 4.0]).double()
    gains = (torch.eye(3) + 0.1)[..., None] * torch.linspace(1, 1.2, channels)
    result = PowerControl(gains.double(), weights=weights).solve()
    assert_near(weights * result.rates, result.value.expand(3), 1e-6)


def test_one_user_water_fills():
    result = PowerControl([[[1.0, 0.5, 0.1]]], budget=3.0).solve()
    assert_near(result.x, [[2.0, 1.0, 0.0]], 1e-6)


def test_the_papers_iteration_runs_on_powers_and_rates():
    problem = PowerControl.random(3, budget=2.0)
    options = {"steps": FixedSteps(0.1, 0.1), "max_iter": 30}
    start = torch.full((3, 1), 2.0).double()
    by_hand = minimax(lambda p: -problem.rates(p), start, prox.Box(0, 2), **options)
    assert_near(problem.solve(**options).x, by_hand.x)
    assert not torch.equal(by_hand.x, start)


@pytest.mark.parametrize("channels", [2, 12])
def test_the_jammer_plays_a_best_response(channels):
    weights, jammer_budget = np.linspace(0.5, 2, 10), np.array([0.5, 2.0])
    problem = Jamming.random(
        10, channels, batch=2, weights=weights, budget=weights[::-1], jammer_budget=jammer_budget
    )
    result = problem.solve()
    assert result.converged.all()
    assert (result.x.sum(-1) <= problem.budget + 1e-12).all()
    for i in range(2):
        signal, floor = power.signal_and_interference(
            problem.gains[i].numpy(), result.x[i].numpy(), 0.5
        )
        y = cp.Variable(channels, nonneg=True)
        # log(1 + S / I) = logistic(log S - log I), which CVXPY knows to be convex in I.
        nats = sum(
            weights[k]
            * cp.logistic(
                math.log(signal[k, n])
                - cp.log(floor[k, n] + problem.jammer_gains[i, k, n].item() * y[n])
            )
            for k, n in zip(*signal.nonzero(), strict=True)
        )
        least = cp.Problem(cp.Minimize(nats), [cp.sum(y) <= jammer_budget[i]]).solve(
            solver=cp.SCS, eps=1e-9
        )
        assert_near(result.value[i], least / math.log(2), 1e-6)
        assert_near(result.y[i], y.value, 1e-5)


@pytest.mark.parametrize(("users", "published"), [(10, 2.79), (20, 3.66), (30, 4.12)])
def test_wmmse_check_values(users, published):
    gains = PowerControl.random(users, batch=1000).gains.numpy()
    mean = np.mean([power.wmmse(g, 1.0, 1.0, iterations=100)[-1] for g in gains])
    assert abs(mean - published) < 3 * 0.023 * math.sqrt(2)  # both are means of 1,000 draws


@pytest.mark.parametrize("method", [power.wmmse, power.pricing])
def test_baselines_raise_the_sum_rate_monotonically_and_water_fill(method):
    assert (np.diff(method(PowerControl.random(6, 4).gains.numpy(), 1.0, 1.26)) > -1e-9).all()
    assert method(np.array([[[1.0, 0.5, 0.1]]]), 1.0, 3.0)[-1] == pytest.approx(
        math.log2(4.5), abs=1e-5
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PowerControl(np.ones((2, 3, 4))), r"got \(2, 3, 4\)"),
        (lambda: PowerControl([[1, -3], [1, 1]]), r"non-negative .* got -3.0 at index \(0, 1, 0\)"),
        (lambda: PowerControl([[1, math.nan], [1, 1]]), "must be finite"),
        (lambda: PowerControl([[1j]]), "must be real"),
        (lambda: PowerControl([[1, 1], [1, 0]]), "user 1 has no direct gain"),
        (lambda: PowerControl(np.eye(2), noise=0), "noise must be positive, got 0"),
        (lambda: PowerControl(np.eye(2), budget=[1, 2, 3]), r"budget has shape \(3,\)"),
        (lambda: PowerControl(np.eye(2)).solve([[0.0], [1.0]]), "x0 must be positive"),
        (lambda: Jamming(np.eye(2), np.ones((1, 3))), r"jammer_gains must have shape \(2, 1\)"),
        (lambda: Jamming(np.eye(2), [[1], [-1]]), "jammer_gains must be non-negative"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
