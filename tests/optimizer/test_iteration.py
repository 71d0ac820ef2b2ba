import numpy as np
import pytest
import torch
from scipy.optimize import brentq, minimize

from hibsa_torch import HiBSA, prox
from tests.helpers import assert_near, leaf


def numpy_simplex(v):
    shift = brentq(lambda t: np.maximum(v - t, 0).sum() - 1, v.min() - 1, v.max(), xtol=1e-15)
    return np.maximum(v - shift, 0)


@pytest.mark.parametrize("calls_backward", [False, True])
@pytest.mark.parametrize("recenter", [0.0, 0.3])
def test_three_blocks_match_numpy(calls_backward, recenter):
    """f = y . sin(A1 x1 + A2 x2 + A3 x3), with (12) and (13) in the paper's own form."""
    rng = np.random.default_rng(0)
    mats, xs = rng.normal(size=(3, 4, 2)), list(rng.normal(size=(3, 2)))
    y, center, mus, rho = np.full(4, 0.25), np.zeros(4), [5.0, 8.0, 3.0], 0.4
    params, weights = [leaf(x) for x in xs], leaf(y)
    proxes = [prox.L1(0.1), prox.Box(-0.5, 0.5), prox.Ball(0.8)]
    blocks = [
        {"params": [p], "lr": 1 / mu, "prox": h}
        for p, mu, h in zip(params, mus, proxes, strict=True)
    ]
    opt = HiBSA(
        blocks,
        [weights],
        rho=rho,
        beta=lambda r: r**0.5,
        recenter=recenter,
        max_prox=prox.Simplex(),
    )

    def closure():
        loss = weights @ sum(torch.tensor(a) @ p for a, p in zip(mats, params, strict=True)).sin()
        if calls_backward:
            loss.backward()
        return loss

    numpy_proxes = [
        lambda v, k: np.sign(v) * np.maximum(abs(v) - 0.1 / k, 0),
        lambda v, k: v.clip(-0.5, 0.5),
        lambda v, k: v * min(1, 0.8 / np.linalg.norm(v)),
    ]
    for r in range(1, 61):
        for i in range(3):
            gradient = mats[i].T @ (y * np.cos(np.einsum("kij,kj->i", mats, xs)))
            xs[i] = numpy_proxes[i](xs[i] - gradient / (mus[i] + r**0.5), mus[i] + r**0.5)
        losses, gamma = np.sin(np.einsum("kij,kj->i", mats, xs)), r**-0.25
        y = numpy_simplex((losses + y / rho + gamma * center) / (1 / rho + gamma))
        center += recenter * (y - center)
        opt.step(closure)
        assert_near(torch.cat([*params, weights]), np.concatenate([*xs, y]), 1e-10)


@pytest.mark.parametrize("alternating", [False, True])
@pytest.mark.parametrize(
    ("options", "recenter"), [({}, 0.02), ({"recenter": 0}, 0), ({"gamma": lambda r: r**-0.25}, 0)]
)
def test_default_options_equal_hand_arithmetic(alternating, options, recenter):
    x, y = leaf(1.0), leaf(2.0)
    opt, a, b, center = HiBSA([x], [y], **options), 1.0, 2.0, 0.0
    for r in (1, 2, 3):
        if alternating:
            opt.step(lambda: x * y)
        else:
            opt.zero_grad()
            (x * y).backward()
            opt.step()
        old_a, a = a, a - 0.01 * b
        b = (b + 0.01 * ((a if alternating else old_a) + r**-0.25 * center)) / (1 + 0.01 * r**-0.25)
        center += recenter * (b - center)
        assert_near(torch.stack([x, y]), [a, b], 1e-15)
        assert (opt.iteration, opt.param_groups[1]["gamma"]) == (r, r**-0.25)


def test_example_1_converges_where_descent_ascent_does_not():
    matrix = torch.linalg.qr(torch.randn(5, 5).double()).Q * torch.linspace(1, 3, 5)

    def gap_after(**options):
        x, y = leaf([1.0] * 5), leaf([1.0] * 5)
        opt = HiBSA([x], [y], **options)
        for _ in range(1000):
            opt.step(lambda: y @ matrix @ x)
        return opt.stationarity_gap(lambda: y @ matrix @ x)

    assert gap_after(lr=1.0, rho=1.0, beta=lambda r: r, gamma=lambda r: r**-0.5) < 1e-3
    assert gap_after(lr=0.1, rho=0.1, gamma=0.0) > 1


@pytest.mark.parametrize(("recenter", "violation"), [(0.0, 0.8), (0.1, 0.0)])
def test_recentring_removes_the_bias(recenter, violation):
    # Without it: 2 (x - 3) + y = 0 and x - 1 = y / 3, so y = 2.4.
    x, y = leaf(0.0), leaf(0.0)
    opt = HiBSA([x], [y], 0.1, 0.5, gamma=1 / 3, recenter=recenter, max_prox=prox.NonNegative())
    for _ in range(600):
        opt.step(lambda: (x - 3) ** 2 + y * (x - 1))
    assert_near(x - 1, violation, 1e-8)


@pytest.mark.parametrize("rho", [0.1, 10.0])
def test_inner_ascent_solves_subproblem_33(rho):
    start, target = np.array([0.5, -1.0, 2.0]), np.array([1.0, 2.0, -1.0])
    x, y = leaf(0.0), leaf(start)
    opt = HiBSA([x], [y], 0.0, rho, gamma=0.2, inner_steps=80, max_prox=prox.Box(-0.5, 3))
    opt.step(lambda: x - ((y - torch.tensor(target)) ** 4).sum())

    def negated(u):
        value = ((u - target) ** 4).sum() + ((u - start) ** 2).sum() / (2 * rho) + 0.1 * u @ u
        return value, 4 * (u - target) ** 3 + (u - start) / rho + 0.2 * u

    best = minimize(negated, start, jac=True, bounds=[(-0.5, 3)] * 3, tol=1e-15)
    assert_near(y, best.x, 1e-6)


def test_surrogates_give_exact_block_updates():
    x, y = leaf(1.0), leaf(1.0)  # f = x^2 + x y - y^2
    opt = HiBSA(
        [x],
        [y],
        beta=1.0,
        gamma=0.5,
        min_surrogate=lambda s: (s.weight * s.anchor - s.y[0]) / (2 + s.weight),
        max_surrogate=lambda s: (s.x[0] + 1 + s.weight * s.anchor) / (2 + s.weight),
    )
    for _ in range(2):
        opt.step(lambda: x * x + x * y - y * y + y)
    assert_near(torch.stack([x, y]), [-0.4 / 3, (1 - 0.4 / 3) / 2.5])


def test_gap_by_hand_and_changes_nothing():
    x, y = leaf([0.5, 2.0]), leaf([0.5, 0.5])
    opt = HiBSA([x], [y], beta=9.0, min_prox=prox.Box(0.25, 3), max_prox=prox.Simplex())
    x.grad = stale = torch.ones(2).double()
    gap = opt.stationarity_gap(lambda: x @ y)
    assert gap.ndim == 0
    assert_near(gap, (0.25**2 + 0.5**2 + 2 * 0.5**2) ** 0.5)
    assert x.grad is stale
    assert (y.grad, opt.iteration, len(opt.state), x.tolist()) == (None, 0, 0, [0.5, 2.0])


def test_gap_sees_a_gradient_far_below_the_spacing_of_x():
    x, y = leaf([1e6], torch.float32), leaf([0.0], torch.float32)
    opt = HiBSA([x], [y], min_prox=prox.NonNegative())
    assert_near(opt.stationarity_gap(lambda: (1e-3 * x + 0 * y).sum()), 1e-3, 1e-9)
