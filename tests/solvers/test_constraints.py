"""`minimax` with constraints, and inputs as people have them."""

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds
from tasks.minimax_problems import rosen_suzuki

from hibsa_torch import minimax, prox, solve
from tests.helpers import assert_near

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize(("unit", "x_unit"), [(1, 1), (1e4, 1), (1e-4, 1), (1, 1e3), (1, 1e-3)])
@pytest.mark.parametrize("operator", [None, lambda v, step: v], ids=["model step", "envelope"])
@pytest.mark.slow
def test_rosen_suzuki(unit, x_unit, operator):
    units = torch.tensor([unit, 1, 1])
    result = minimax(
        lambda x: rosen_suzuki(x / x_unit)[0],
        torch.zeros(4),
        operator,
        inequalities=lambda x: units * rosen_suzuki(x / x_unit)[1],
    )
    assert (result.converged, result.unmet, result.y.tolist()) == (True, [], [1])
    assert_near(result.value, -44.0, 1e-4 if operator else 1e-6)
    assert_near(result.multipliers["inequalities"] * units, [1, 0, 2], 1e-3 if operator else 1e-5)


def test_hs71_with_its_published_multipliers():
    result = minimax(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        inequalities=lambda x: 25 - x.prod(),
        equalities=lambda x: x @ x - 40,
        bounds=(1, 5),
    )
    assert_near(result.x, [1, 4.7429996, 3.8211500, 1.3794083], 1e-6)
    assert_near(torch.cat([*result.multipliers.values()]), [0.5522937, 0.1614686], 1e-6)


def hs24(x):
    limits = [x[1] - x[0] / 3**0.5, -x[0] - 3**0.5 * x[1], x[0] + 3**0.5 * x[1] - 6]
    return ((x[0] - 3) ** 2 - 9) * x[1] ** 3 / (27 * 3**0.5), torch.stack(limits)


def hs37(x):
    girth = x[0] + 2 * x[1] + 2 * x[2]
    return -x.prod(), torch.stack([girth - 72, -girth])


def hs93(x):
    first = x[0] * x[3] * x[:3].sum()
    second = x[1] * x[2] * (x[0] + 1.57 * x[1] + x[3])
    cost = (0.0204 + 0.0607 * x[4] ** 2) * first + (0.0187 + 0.0437 * x[5] ** 2) * second
    heat = 0.00062 * first * x[4] ** 2 + 0.00058 * second * x[5] ** 2
    return cost, torch.stack([2.07 - 0.001 * x.prod(), heat - 1])


@pytest.mark.parametrize(
    ("terms", "start", "optimum"),
    [
        (hs24, [1, 0.5], -1),
        (hs37, [10, 10, 10], -3456),
        (hs93, [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961),
    ],
)
def test_a_lagrangian_does_not_slide_from_a_feasible_start(terms, start, optimum):
    y0 = 0 * terms(torch.tensor(start).double())[1]
    result = solve(
        lambda x, y: terms(x)[0] + y @ terms(x)[1], start, y0, prox.Box(0, 42), prox.NonNegative()
    )
    assert result.converged
    assert result.value.item() == pytest.approx(optimum, rel=1e-7)


def test_constraints_that_repeat_each_other():
    result = minimax(
        lambda x: (x - torch.tensor([[2.0, 0.0], [0.0, 3.0]])).square().sum(1),
        [5, -5],
        inequalities=lambda x: [x @ x - 1, 1 - x @ x, x @ x - 1],
        equalities=lambda x: [x[0] - x[1], 2 * (x[0] - x[1])],
    )
    assert result.converged
    assert_near(result.x.abs(), [0.5**0.5] * 2, 1e-7)


@pytest.mark.parametrize("power", [1, 2])
def test_constraints_that_cannot_be_met_are_named(power):
    def limits(x):
        return {"fine": x[1] - 9, "tall": 3 - x[:1], "short": x[0] ** power - 1}

    result = minimax(lambda x: x**2, [0, 1], inequalities=limits, bounds=[(2, None), (None, None)])
    assert (result.reason, result.converged) == ("infeasible", False)
    assert "short" in result.unmet
    assert "fine" not in result.unmet
    assert result.violation >= 1
    assert "short" in repr(result)


def test_a_batch_with_an_infeasible_instance():
    radii = torch.tensor([1.0, -1.0, 4.0, 100.0])
    result = minimax(
        lambda x, _: (x - 3).square().sum(1),
        torch.zeros(4, 1),
        batched=True,
        data=radii,
        inequalities=lambda x, own: x[:, 0] ** 2 - own,
    )
    assert result.reason == ["converged", "infeasible", "converged", "converged"]
    assert result.unmet == [[], ["inequalities[0]"], [], []]
    assert_near(result.x[[0, 2, 3], 0], [1, 2, 3], 1e-7)
    assert_near(result.multipliers["inequalities"][[0, 2, 3], 0], [2, 0.5, 0], 1e-6)


TARGETS = np.array([0.0, 1.0, 4.0])


def both(residuals):
    return residuals, -residuals


@pytest.mark.host_only
@pytest.mark.parametrize(
    ("call", "x"),
    [
        (lambda: minimax(lambda x: both(x - torch.tensor(TARGETS)), np.zeros(1, int)), 2),
        (lambda: minimax(lambda x: both(x - torch.tensor(TARGETS)), torch.tensor([7])), 2),
        (
            lambda: minimax(
                lambda x, d: both(d[0] @ x - d[1]), [0], data=(np.ones((3, 1)), TARGETS)
            ),
            2,
        ),
        (lambda: minimax(lambda x, d: both(x - torch.from_numpy(d)), [0], data=TARGETS), 2),
        (lambda: minimax(lambda x: {"up": x[0] - 1, "down": -x}, [0]), 0.5),
        (lambda: minimax(lambda x: -x, [0], bounds=Bounds([-1], [3])), 3),
        (lambda: minimax(lambda x: -x, [0], Bounds(-1, 3)), 3),
        (lambda: minimax(lambda x: x, [0], bounds=np.array([[-2, np.inf]])), -2),
        (lambda: minimax(lambda x: x**2, [0], bounds=[(5, 5)]), 5),
        (lambda: minimax(lambda x: x**2, [1], inequalities=lambda x: x[:0]), 0),
    ],
)
def test_inputs_as_people_have_them(call, x):
    result = call()
    assert result.converged
    assert_near(result.x, [x], 1e-7)


@pytest.mark.host_only
def test_a_function_with_its_own_jacobian_and_many_losses():
    t = np.linspace(0, 2, 50)

    class Sines(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.at = x.detach().numpy()
            return torch.tensor(np.sinh(ctx.at - t))

        @staticmethod
        def backward(ctx, seed):
            return torch.tensor(np.cosh(ctx.at - t) @ seed.detach().numpy())[None]

    result = minimax(lambda x: both(Sines.apply(x) + 0.1 * (x - 1)), [0.0])
    assert result.converged
    assert_near(result.x, [1.0], 1e-7)


@pytest.mark.host_only
@pytest.mark.parametrize(
    ("losses", "options", "message"),
    [
        (lambda x: torch.ones(2, requires_grad=True) * 2, {}, "losses do not depend on x"),
        (lambda x: np.sin(x), {}, "uses NumPy.*Jacobian"),
        (lambda x: np.sin(x.detach().numpy()), {}, "got ndarray.*Jacobian"),
        (lambda x: torch.ones(3, 2).float() @ x, {}, "mixes precisions"),
        (lambda x: x, {"inequalities": [1.0]}, "must be a function"),
        (lambda x: x, {"bounds": (0, 1), "prox": prox.Ball()}, "either prox or bounds"),
        (lambda x: x, {"bounds": [(0, 1)] * 3}, "does not fit"),
    ],
)
def test_refusals(losses, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimax(losses, torch.ones(2), **options)


def test_nearly_parallel_constraints_get_their_huge_multipliers():
    def wedge(x):
        return torch.stack([1 - x[1] - 1e-7 * x[0], x[1] - 1])

    result = minimax(
        lambda x: x[0] + 1, torch.tensor([-3.0, 1.0]), inequalities=wedge, bounds=(-10, 10)
    )
    assert result.converged
    assert_near(result.x, [0, 1], 1e-6)
    assert_near(result.multipliers["inequalities"] / 1e7, [1, 1], 1e-6)


def test_a_steep_slope_in_a_fixed_variable_changes_nothing():
    def solved(slope):
        return minimax(
            lambda x: (x[:2] - 2).pow(4).sum() + slope * x[2],
            torch.zeros(3).double(),
            inequalities=lambda x: x[:2].square().sum() - 2 + slope * x[2],
            bounds=[(None, None), (None, None), (0, 0)],
        )

    flat, steep = solved(0.0), solved(1e9)
    assert steep.converged
    assert steep.iterations == flat.iterations
    assert steep.x.tolist() == pytest.approx([1, 1, 0], abs=1e-7)
