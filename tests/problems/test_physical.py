"""Path loss and shadowing, further limits, and arrays as people have them."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from baselines.power import bisection
from parts.speed_wireless import BUDGET, NOISE, layouts

from hibsa_torch.problems import Beamforming, Decentralized, Jamming, PowerControl
from tests.helpers import assert_near


@pytest.mark.parametrize("links", [10, 50, 200])
@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-5), ("float64", 1e-8)])
@pytest.mark.parametrize("noise", [NOISE, 1e-25])
def test_one_channel_equals_bisection(links, dtype, error, noise):
    gains = layouts(3, links)
    result = PowerControl(gains.astype(dtype), noise, BUDGET).solve()
    assert result.converged.all()
    assert str(result.x.dtype) == str(result.gap.dtype) == f"torch.{dtype}"
    assert_near(
        result.value / torch.tensor(bisection(gains, noise, BUDGET, 1e-11)), [1.0] * 3, error
    )


GAINS = PowerControl.random(4, seed=3).gains[..., 0].numpy()
HEARD = np.array([[1.0, 0.1], [0.2, 2.0], [0.0, 1.0], [0.5, 0.0]])
VARIANTS = {
    "own interference": ({"self_gains": [0.5, 1, 0, 2]}, lambda p: [p <= 1]),
    "a total": ({"total_budget": 9.0}, lambda p: [cp.sum(p) <= 9]),
    "a total and each": (
        {"total_budget": 1.5, "budget": 0.7},
        lambda p: [cp.sum(p) <= 1.5, p <= 0.7],
    ),
    "groups": (
        {"groups": [[0, 1], [1, 2, 3]], "group_budgets": [0.5, 3]},
        lambda p: [p[0] + p[1] <= 0.5, cp.sum(p[1:]) <= 3],
    ),
    "received power": (
        {"protected_gains": HEARD, "protected_limits": [0.2, 0.3]},
        lambda p: [
            p <= 1,
            p[0] + 0.2 * p[1] + 0.5 * p[3] <= 0.2,
            0.1 * p[0] + 2 * p[1] + p[2] <= 0.3,
        ],
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("x0", [None, np.full(4, 0.1)], ids=["direct", "iterated"])
def test_variants_equal_the_geometric_program(name, x0):
    options, limits = VARIANTS[name]
    coupling = GAINS * (1 - np.eye(4)) + np.diag(options.get("self_gains", np.zeros(4)))
    p, sinr = cp.Variable(4, pos=True), cp.Variable(pos=True)
    floors = [sum((c * p[k] for k, c in enumerate(coupling[:, j]) if c), 0.1) for j in range(4)]
    reached = [sinr * floors[j] <= GAINS[j, j] * p[j] for j in range(4)]
    best = cp.Problem(cp.Maximize(sinr), reached + limits(p)).solve(cp.CLARABEL, gp=True)
    result = PowerControl(GAINS, 0.1, **options).solve(x0)
    assert result.converged
    assert (result.iterations == 0) == (x0 is None)
    assert_near(result.value, np.log2(1 + best), 1e-6)


def test_noise_for_each_subcarrier_and_a_total_give_water_filling():
    gains = np.eye(2)[..., None] * np.ones(3)
    result = PowerControl(gains, [[1, 2, 10], [10, 1, 2]], total_budget=6).solve()
    assert_near(result.x, [[2, 1, 0], [0, 2, 1]], 1e-6)


def test_sixteen_channels_converge():
    assert PowerControl.random(10, 16, batch=4).solve().converged.all()


def line_of_sight(antennas, cross):
    waves = np.exp(1j * np.pi * np.sin([[0.3, 0.9], [-0.5, 0.2]])[..., None] * np.arange(antennas))
    strengths = np.array([[1e-10, cross], [cross, 1e-10]])[..., None, None]
    # Zero forcing loses next to nothing, since the interference would be so strong.
    overlaps = abs((waves[[0, 1], [0, 1]].conj() * waves[[0, 1], [1, 0]]).sum(-1)) / antennas
    snr = 40 * 1e-10 * antennas * (1 - overlaps.max() ** 2) / 1e-13
    return strengths * waves[..., :, None] * waves[..., None, :].conj(), np.log2(
        1 - snr * np.log(0.9)
    )


@pytest.mark.parametrize(
    ("antennas", "cross"), [(16, 1e-10), (16, 1e-7), *((n, 1e-6) for n in (16, 24, 32, 64))]
)
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_deep_nulls_give_the_rate_of_zero_forcing(antennas, cross, dtype):
    covariances, best = line_of_sight(antennas, cross)
    result = Beamforming(covariances.astype(dtype), 1e-13, 40.0).solve()
    assert result.converged
    assert_near(result.value, best, 1e-3)
    assert_near(Beamforming(covariances, 1e-13, 40.0).rates(result.x).min(), best, 1e-3)


def test_rounded_covariances():
    exact = line_of_sight(16, 1e-10)[0] * 1e10
    rounded = Beamforming(exact.round(4)).solve().value
    assert_near(rounded, Beamforming(exact).solve().value, 1e-4)


def test_the_dual_start_ends_where_the_general_solver_does():
    problem = Beamforming.random(4, 3, batch=6, budget=[1, 2, 0.5, 1], weights=[1, 1, 2, 1])
    result = problem.solve()
    assert result.converged.all()
    assert_near(result.value, problem.solve(problem.start()).value, 1e-7)


WHOLE = np.array([[9, 1, 2], [1, 7, 0], [3, 1, 8]])


@pytest.mark.parametrize(
    "arguments",
    [
        (WHOLE.astype(">f8"), np.array([[2.0]]), np.array([[1, 2, 3]], "u2")),
        (WHOLE.astype(">u4"), np.full((3, 1), 2), np.array([[1], [2], [3]], ">i2")),
        (list(torch.tensor(WHOLE)), [torch.tensor(2.0)] * 3, list(np.array([[1], [2], [3]]))),
        (np.asfortranarray(WHOLE.astype(np.longdouble)), 2, np.array([1, 2, 3], object)),
    ],
)
def test_arrays_as_people_have_them(arguments):
    expected = PowerControl(WHOLE.tolist(), 2.0, [1.0, 2.0, 3.0]).solve().x
    assert_near(PowerControl(*arguments).solve().x, expected, 1e-6)


def test_the_channel_axis_may_be_left_out():
    assert_near(PowerControl(np.eye(2)).rates([1, 3]), [1.0, 2.0])
    assert_near(Jamming(np.eye(2), [[2.0, 0.0]]).rates([3, 3], 1), [1.0, 2.0])
    assert PowerControl(np.ones((5, 2, 2, 1))).solve(np.ones((5, 2))).converged.all()
    edges = np.array([[0, 1]], np.uint16)
    assert Decentralized([torch.sum] * 2, edges, np.zeros((2, 1))).edges.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PowerControl(np.ones((7, 3, 3))), r"gains\[..., None\]"),
        (lambda: PowerControl(np.ones((3, 3, 2, 7))), "MATLAB.*moveaxis"),
        (lambda: PowerControl(np.ones((3, 3, 2)), np.ones((2, 3))), "transpose"),
        (
            lambda: PowerControl(np.ones((3, 3, 3)), np.ones((1, 3))),
            "each user or for each channel",
        ),
        (lambda: Beamforming(line_of_sight(4, 1e-10)[0].transpose(2, 3, 0, 1)), "MATLAB"),
        (lambda: PowerControl(np.eye(3), groups=[[0, 1]], group_budgets=1), "share in a budget"),
        (lambda: PowerControl(np.eye(3), groups=[[1, 2, 3]], group_budgets=1), "from 0 to 2"),
        (lambda: PowerControl(np.eye(3), groups=[0, 0, 1], group_budgets=1), "list each group's"),
        (lambda: PowerControl(np.eye(4), protected_gains=HEARD.T, protected_limits=1), "first"),
    ],
)
def test_messages_name_the_likely_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
