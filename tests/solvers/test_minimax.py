import pytest
import torch
from baselines.power import best_common_rate
from scipy.optimize import linprog
from tasks.minimax_problems import HARD, PUBLISHED, SMALL

from hibsa_torch import minimax, prox
from hibsa_torch.problems import PowerControl
from hibsa_torch.solvers import route
from hibsa_torch.solvers.envelope import iteration as adaptive
from tests.helpers import assert_near

SCALES = [(1, 1), (1e3, 1), (1e-3, 1), (1, 1e3), (1, 1e-3), (1e-3, 1e3), (1e3, 1e-3)]
TIES = {"CB2": (1, 1), "CB3": (1, 1), "DEM": (0, 0), "LQ": (-0.6, 0.8), "Crescent": (1, 1)}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(("loss_unit", "x_unit"), SCALES)
def test_small_problems_in_any_units_and_from_any_start(name, loss_unit, x_unit):
    case = SMALL[name]
    starts = case.x0() + torch.randn(20, len(case.start)) * torch.logspace(-1, 0.7, 20)[:, None]
    starts[0], starts[1] = case.x0(), 0
    scaled = torch.vmap(lambda x: loss_unit * case.losses(x / x_unit))
    result = minimax(scaled, x_unit * starts, batched=True)
    assert max(case.error(value / loss_unit) for value in result.value.tolist()) < 1e-6
    assert result.converged.all()


def test_rounding_inside_the_losses_does_not_stall_an_optimum_of_zero_at_zero():
    case = SMALL["Crescent"]
    starts = 1e-3 * (case.x0() + torch.randn(100, 2))
    result = minimax(torch.vmap(lambda x: 1e3 * case.losses(1e3 * x)), starts, batched=True)
    assert result.converged.all()


@pytest.mark.parametrize("name", TIES)
@pytest.mark.parametrize(("loss_unit", "x_unit"), SCALES[:5])
def test_starts_where_all_losses_tie(name, loss_unit, x_unit):
    case, start = SMALL[name], torch.tensor(TIES[name], dtype=torch.float64)
    assert case.losses(start).std() < 1e-12
    result = minimax(lambda x: loss_unit * case.losses(x / x_unit), x_unit * start)
    assert result.converged
    assert case.error(result.value.item() / loss_unit) < 1e-6


@pytest.mark.parametrize("name", SMALL)
def test_each_variable_in_its_own_unit(name):
    case = SMALL[name]
    units = torch.tensor([1e3, 1e-3] * (len(case.start) // 2))
    result = minimax(lambda x: case.losses(x / units), case.x0() * units)
    assert case.error(result.value.item()) < 1e-6


@pytest.mark.parametrize("name", PUBLISHED | HARD)
def test_harder_problems(name):
    case = (PUBLISHED | HARD)[name]
    result = minimax(case.losses, case.x0())
    assert result.converged
    assert case.error(result.value.item()) < 1e-6


@pytest.mark.parametrize("name", [*SMALL, "Wong 1", "Maxquad", "Goffin", "NaN outside"])
@pytest.mark.parametrize("dense", [300, 0], ids=["dense", "limited memory"])
def test_the_envelope_method_solves_them_too(name, dense, monkeypatch):
    monkeypatch.setattr(route, "MOST_JACOBIAN_ENTRIES", 0)
    monkeypatch.setattr(adaptive, "DENSE_VARIABLES_ALONE", dense)
    case = (SMALL | PUBLISHED | HARD)[name]
    result = minimax(case.losses, case.x0())
    assert result.converged
    assert case.error(result.value.item()) < 1e-6


@pytest.mark.parametrize("name", SMALL)
def test_float32(name, device):
    result = minimax(SMALL[name].losses, SMALL[name].x0().float().to(device))
    assert (result.converged, result.tol, result.x.dtype) == (True, 1e-4, torch.float32)
    assert SMALL[name].error(result.value.item()) < 1e-4


def test_many_variables_in_a_box():
    # Half of each target lies outside the box. By symmetry the solution clips their midpoint.
    middle = torch.linspace(-2, 2, 20_000).double()
    offset = torch.where(middle.abs() < 1, 0.5, 0.0)
    targets = torch.stack([middle + offset, middle - offset])
    result = minimax(lambda x: (x - targets).square().sum(-1) / 100, middle**2, prox.Box(-1, 1))
    assert result.converged
    assert_near(result.x, middle.clamp(-1, 1), 1e-5)


def test_complex_blocks_of_mixed_shape():
    corners = torch.tensor([1, 1j, -1, -1j], dtype=torch.complex128) + (2 + 1j)

    def losses(blocks):
        return (blocks[0] - corners).abs().square() + (blocks[1] - 3).square().sum()

    start = (torch.tensor(0j, dtype=torch.complex128), torch.zeros(2, 2).double())
    result = minimax(losses, start, [None, prox.Box(0, 1)])
    assert isinstance(result.x, tuple)
    assert_near(result.x[0], 2 + 1j, 1e-6)
    assert_near(result.value, 17.0, 1e-6)


@pytest.mark.host_only
def test_power_control_in_raw_powers_and_rates():
    gains = PowerControl.random(batch=1000, seed=1).gains

    def losses(powers, a):
        signal = a.diagonal(0, 1, 2) * powers
        return -torch.log2(1 + signal / (1 + (powers[:, None] @ a)[:, 0] - signal))

    start = torch.ones(1000, 10).double()
    result = minimax(losses, start, prox.Box(0, 1), batched=True, data=gains[..., 0])
    assert (-result.value.numpy() >= 0.999 * best_common_rate(gains.numpy())).mean() >= 0.99


@pytest.mark.parametrize("name", ["CB2", "Rosen-Suzuki"])
def test_the_envelope_method_takes_far_starts_and_other_units(name, monkeypatch):
    monkeypatch.setattr(route, "MOST_JACOBIAN_ENTRIES", 0)
    test_small_problems_in_any_units_and_from_any_start(name, 1e3, 1e-3)
    test_far_starts(name)


@pytest.mark.parametrize("name", SMALL)
def test_far_starts(name):
    case = SMALL[name]
    starts = 20 * torch.randn(50, len(case.start)).double()  # CB2's losses reach 1e30 here
    result = minimax(torch.vmap(case.losses), starts, batched=True)
    assert max(map(case.error, result.value.tolist())) < 1e-6


def test_the_value_and_both_derivatives_at_a_point_share_one_call():
    points = []

    def losses(x):
        points.append(tuple(x.tolist()))
        return torch.stack([x[0] ** 2 + x[1] ** 4, (2 - x) @ (2 - x), 2 * (x[1] - x[0]).exp()])

    iterates = []
    start = torch.tensor([2.0, 2.0], dtype=torch.float64)
    result = minimax(losses, start, callback=lambda now: iterates.append(tuple(now.x.tolist())))
    assert result.value.item() == pytest.approx(1.9522245)
    assert {points.count(point) for point in iterates[:-1]} == {1}


def test_a_constant_that_marks_the_outside_of_the_domain_is_stepped_back_from():
    outside = []

    def losses(x):
        if x[0] <= 3:
            outside.append(x)
            return torch.full((2,), torch.inf, dtype=torch.float64)
        return torch.cat([10 * x - (x - 3).log(), -x])

    result = minimax(losses, torch.tensor([5.0], dtype=torch.float64))
    assert outside
    assert result.converged
    assert result.x.item() == pytest.approx(3.1)


def test_a_prox_function_on_badly_scaled_variables_takes_few_iterations():
    # With a limited memory in place of its dense surrogate, the method needs over a thousand.
    rows = torch.randn(40, 12, dtype=torch.float64) * torch.logspace(-2, 2, 12, dtype=torch.float64)
    targets = torch.randn(40, dtype=torch.float64)
    rows, targets = torch.cat([rows, -rows]), torch.cat([targets, -targets])
    start = torch.zeros(12, dtype=torch.float64)
    result = minimax(
        lambda x: rows @ x - targets, start, lambda x, _: x.clamp(-0.2, 0.2), max_iter=200
    )
    with_level = torch.nn.functional.pad(rows, (0, 1), value=-1).cpu()
    bounds = [(-0.2, 0.2)] * 12 + [(None, None)]
    best = linprog([0] * 12 + [1], with_level.numpy(), targets.cpu().numpy(), bounds=bounds)
    assert result.converged
    assert_near(result.value, best.fun, 1e-6)
