"""`infeasible` and `converged` must be true."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, linprog

from hibsa_torch import minimax, prox, solve
from hibsa_torch.problems import Beamforming, PowerControl
from tests.helpers import assert_near

pytestmark = pytest.mark.usefixtures("float64")


def test_an_objective_that_nears_zero_does_not_make_a_problem_infeasible():
    volumes = torch.tensor([[30.0], [50], [90]])

    def limits(x, volume):
        return torch.stack([volume[:, 0] - x.prod(1), x[:, 1] - 2 * x[:, 0], x[:, 2] - 3], 1)

    options = {"bounds": (0, None), "batched": True, "data": volumes}
    result = minimax(lambda x, _: x[:, 0], torch.full((3, 3), 0.4), inequalities=limits, **options)
    assert result.converged.all()
    assert_near(result.value, (volumes[:, 0] / 6).sqrt(), 1e-6)


def test_only_the_instance_without_a_feasible_point_is_infeasible_and_its_fields_agree():
    def limits(x, gap):
        return {"left": x.square().sum(1) - 1, "right": (x - gap).square().sum(1) - 1}

    gaps = torch.tensor([[1.0, 0], [3, 0]])
    result = minimax(lambda x, _: x[:, 1], gaps * 0, inequalities=limits, batched=True, data=gaps)
    assert result.reason == ["converged", "infeasible"]
    excess = {name: values[1] for name, values in limits(result.x, gaps).items()}
    assert result.unmet == [[], [name for name, value in excess.items() if value > 1e-7]]
    assert_near(result.violation[1], max(excess.values()))
    assert_near(result.value, result.x[:, 1])


@pytest.mark.parametrize("seed", range(3))
def test_degenerate_and_repeated_constraints_converge_with_bounded_multipliers(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(6, 12)) * (rng.random((6, 12)) < 0.4)
    rows, cost = np.r_[rows, rows[:3], -rows[:2].sum(0, keepdims=True)], rng.random(12)
    totals = rows @ (1e3 * rng.random(12) * (rng.random(12) < 0.3))
    a, b, c = map(torch.tensor, (rows, totals, cost))
    result = minimax(
        lambda x: c @ x, torch.zeros(12), equalities=lambda x: a @ x - b, bounds=(0, None)
    )
    assert result.converged
    assert_near(result.value, linprog(cost, A_eq=rows, b_eq=totals).fun, 1e-5)
    assert result.multipliers["equalities"].abs().max() < 1e10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_si_units_with_an_optimum_far_below_the_start(dtype):
    """Two bars whose stress is at most 2.5e8 Pa."""
    forces = torch.tensor([30.0, 700.0], dtype=dtype)
    result = minimax(
        lambda areas: 7850 * areas.sum(),
        torch.ones(2, dtype=dtype),
        inequalities=lambda areas: forces / areas - 2.5e8,
        bounds=(1e-10, None),
    )
    assert result.converged
    assert result.gap <= result.tol
    assert_near(result.x * 2.5e8 / forces, [1, 1], 1e-4)


def test_a_small_entropy_does_not_stall_a_game():
    game, heat = torch.randn(2, 8, 12), 0.005
    result = solve(
        lambda x, y: (
            (x[:, None] @ game @ y[..., None])[:, 0, 0]
            + heat * ((x * x.log()).sum(1) - (y * y.log()).sum(1))
        ),
        torch.ones(2, 8) / 8,
        torch.ones(2, 12) / 12,
        prox.Simplex(),
        prox.Simplex(),
        batched=True,
    )
    x, y = result.x, result.y
    upper = ((x[:, None] @ game)[:, 0] / heat).logsumexp(1) + (x * x.log()).sum(1)
    lower = -(-(game @ y[..., None])[..., 0] / heat).logsumexp(1) - (y * y.log()).sum(1)
    assert result.converged.all()
    assert_near(heat * upper, heat * lower, 1e-6)


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("where", ["loss", "at a bound", "constraint", "y"])
def test_a_part_that_autograd_cannot_see_is_named(where):
    def hidden(x):
        return (x[0] - 1) ** 2 + math.exp(-x[1])

    start = torch.zeros(2)
    run = {
        "loss": lambda: minimax(hidden, start),
        "at a bound": lambda: minimax(hidden, start, bounds=(0, 2)),
        "constraint": lambda: minimax(
            lambda x: x[0] + x[1] ** 2, start, inequalities=lambda x: hidden(x) - 2
        ),
        "y": lambda: solve(lambda x, y: x @ x - hidden(y), start, start),
    }[where]
    with pytest.warns(UserWarning, match="cannot see through `math` calls"):
        assert run().reason == "wrong-gradient"


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 1)],
        (None, np.float32(1)),
        zip([None] * 4, np.ones(4, int), strict=True),
        np.array([[-np.inf, 1]] * 4),
        [(np.array([-5]), np.array([1]))] * 4,
        Bounds(ub=1),
        Bounds(np.zeros(4), np.ones(4), keep_feasible=True),
    ],
)
def test_scipys_bounds_fit_a_start_of_any_form(bounds):
    start = {"a": torch.zeros(1), "b": torch.zeros(3, 1)}
    result = minimax(lambda x: -x["a"].sum() - x["b"].sum(), start, bounds=bounds)
    assert_near(result.x["b"], torch.ones(3, 1), 1e-7)


@pytest.mark.parametrize(
    "form", [lambda m: m, lambda m: m.parameters(), lambda m: m.named_parameters()]
)
def test_a_modules_parameters_are_a_start(form):
    model, inputs = torch.nn.Linear(1, 1), torch.tensor([[0.0], [1], [2]])

    def errors(params):
        named = params if isinstance(params, dict) else {"weight": params[0], "bias": params[1]}
        miss = (torch.func.functional_call(model, named, inputs) - inputs**2)[:, 0]
        return torch.cat([miss, -miss])

    assert_near(minimax(errors, form(model)).value, 0.5, 1e-7)


@pytest.mark.parametrize("kind", ["one channel", "two channels", "beams"])
def test_a_dead_or_dropped_user_affects_its_instance_alone(kind):
    build = Beamforming if kind == "beams" else PowerControl
    data = (
        Beamforming.random(3, 2, batch=3).covariances
        if kind == "beams"
        else 0.1 + torch.rand(3, 3, 3, 1 + (kind != "one channel"))
    )
    data[1, 2, 2], weights = 0, torch.tensor([[1.0, 1, 1], [1, 1, 1], [0, 1, 1]])
    with pytest.warns(UserWarning, match="user 2 of instance 1 has no direct gain"):
        result = build(data, weights=weights).solve()
    alone = [build(part).solve().value for part in (data[0], data[1, :2, :2], data[2, 1:, 1:])]
    assert_near(result.value, [alone[0], 0, alone[2]], 1e-6)
    assert_near(result.rates[1, :2].min(), alone[1], 1e-6)
    assert not result.x[2, 0].any()
    assert result.converged.all()


def test_an_extreme_instance_does_not_loosen_the_others():
    covariances = Beamforming.random(3, 4, batch=3).covariances
    start = Beamforming(covariances).start()
    result = Beamforming(covariances, noise=torch.tensor([[0.1], [0.1], [1e-12]])).solve(start)
    assert result.gap[:2].max() <= 1e-7


def test_an_objective_with_no_floor_off_its_constraints_has_not_diverged():
    """Hock and Schittkowski's problem 56."""
    side, total = math.asin(4.2**-0.5), math.asin((5 / 7.2) ** 0.5)
    result = minimax(
        lambda x: -x[:3].prod(),
        [1, 1, 1, side, side, side, total],
        equalities=lambda x: (
            x[:3] - 4.2 * x[3:6].sin() ** 2,
            x[0] + 2 * x[1] + 2 * x[2] - 7.2 * x[6].sin() ** 2,
        ),
    )
    assert result.converged
    assert abs(result.value + 3.456) < 1e-7


@pytest.mark.parametrize("power", [1, 2])
def test_an_objective_with_no_floor_on_its_constraints_has_diverged(power):
    result = minimax(
        lambda x: -x[0], [1, 2], inequalities=lambda x: x[0] ** power - x[1], max_iter=60
    )
    assert result.reason == "diverged" if power == 1 else not result.converged


def test_a_cusp_is_followed_to_its_tip():
    """Hock and Schittkowski's problem 13, which has no multiplier."""
    result = minimax(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [-2, -2],
        inequalities=lambda x: x[1] - (1 - x[0]) ** 3,
        bounds=(0, None),
    )
    assert result.value < 1 + 1e-5
    assert result.violation < 1e-7


def test_a_lagrangian_whose_objective_vanishes_at_the_start():
    """Hock and Schittkowski's problem 74."""

    def lagrangian(x, y):
        p, q, a, b = x
        flows = 1000 * (torch.stack([-a, -b, a, a - b, b, b - a]) - 0.25).sin().view(3, 2).sum(1)
        rows = [flows[0] + 894.8 - p, a - b - 0.55, flows[1] + 894.8 - q, flows[2] + 1294.8]
        return 3 * p + 1e-6 * p**3 + 2 * q + 2e-6 / 3 * q**3 + y @ torch.stack(rows)

    limits = prox.Box([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55])
    signs = prox.Box([-torch.inf, 0, -torch.inf, -torch.inf], None)
    result = solve(lagrangian, torch.zeros(4).double(), torch.zeros(4).double(), limits, signs)
    assert result.converged
    assert result.value.item() == pytest.approx(5126.4981, abs=1e-3)


def test_constraints_that_repeat_up_to_rounding_in_float32():
    torch.manual_seed(0)
    data = torch.rand(10, 4, 4).float(), *torch.randn(2, 10, 4).float().softmax(-1)
    result = minimax(
        lambda plan, own: (plan * own[0]).sum((1, 2)),
        torch.full((10, 4, 4), 1 / 16).float(),
        bounds=(0, None),
        equalities=lambda plan, own: [plan.sum(2) - own[1], plan.sum(1) - own[2]],
        batched=True,
        data=data,
    )
    assert result.converged.all()


@pytest.mark.host_only
def test_a_constraint_with_coarse_rounding_stalls():
    torch.manual_seed(0)
    points, normals = torch.randn(8, 5).float(), torch.randn(4, 5).float()
    result = minimax(
        lambda z, own: (z - own).square().sum(-1),
        torch.zeros_like(points),
        inequalities=lambda z, _: (z + (z.half() - z).detach()) @ normals.T - 0.1,
        batched=True,
        data=points,
        max_iter=300,
    )
    assert set(result.reason) == {"converged", "stalled"}
