"""Many losses, many variables and bad scales, against HiGHS, Clarabel, SLSQP and Remez."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy.signal import remez
from torch.utils._python_dispatch import TorchDispatchMode

from hibsa_torch import minimax, prox
from tests.helpers import assert_near

cp = pytest.importorskip("cvxpy")
from tasks.sized_problems import highs, largest_residual, low_pass_terms, sized  # noqa: E402

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.host_only
@pytest.mark.parametrize("name", sized())
def test_equals_an_independent_solver(name):
    case = sized(4)[name]()
    result, best = case.solve(), case.value_at(case.reference())
    assert result.converged
    assert case.value_at(result.x) <= best + 1e-6 * abs(best)
    assert abs(result.value - best) < 1e-6 * max(1, abs(best))  # the peers' tolerances are absolute


def test_a_filter_equals_remez():
    x = largest_residual(*low_pass_terms(31, 2000)).solve().x
    taps = remez(31, [0, 0.2, 0.2 + 2.9 / 31, 0.5], [1, 0], weight=[1, 10], grid_density=200)
    assert_near(x, [taps[15], *(2 * taps[16:])], 1e-5)


@pytest.mark.host_only
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
def test_a_linear_problem_in_any_units_takes_a_step_or_two(unit):
    matrix, targets = torch.randn(300, 8), torch.randn(300)
    case = largest_residual(matrix, targets)
    result = largest_residual(unit * matrix * torch.logspace(-6, 2, 8), unit * targets).solve()
    assert result.value / unit == pytest.approx(case.value_at(case.reference()), rel=1e-9)
    assert result.converged
    assert result.iterations <= 3


@pytest.mark.parametrize("losses", [5, 100])
def test_a_smooth_problem_needs_fewer_steps_than_it_has_variables(losses):
    matrices, targets = torch.randn(losses, 120, 60) * torch.logspace(0, -1.5, 60), torch.randn(120)
    result = minimax(lambda x: (matrices @ x - targets).square().mean(1), torch.zeros(60))
    # At the optimum, x solves the least-squares problem with the result's weights.
    roots = result.y.sqrt()[:, None]
    best = torch.linalg.lstsq(
        (roots[..., None] * matrices).flatten(0, 1), (roots * targets).flatten()
    )
    assert_near(result.x, best.solution, 1e-4)
    assert (result.converged, result.iterations < 60) == (True, True)


@pytest.mark.host_only
def test_a_wide_linear_problem():
    matrix = torch.randn(10, 400)
    result = minimax(lambda x: matrix @ x, torch.ones(400), prox.Simplex())
    best = matrix @ torch.tensor(highs(matrix, torch.zeros(10), on_simplex=True))
    assert result.converged
    assert_near(result.value, best.max(), 1e-8)


SETS = {
    "box": (
        prox.Box(-0.1, [-0.1, 0.45, 1]),
        lambda x: [x >= -0.1, x <= np.array([[-0.1, 0.45, 1]] * 4)],
    ),
    "balls": (prox.Ball([0.1, 0.2, 9.0], dim=0), lambda x: [cp.norm(x, axis=0) <= [0.1, 0.2, 9]]),
    "one ball": (prox.Ball(0.2, dim=None), lambda x: [cp.norm(x, "fro") <= 0.2]),
    "budgets": (prox.Budget(0.1), lambda x: [x >= 0, cp.sum(x, 1) <= 0.1]),
    "caps": (prox.CappedSimplex(0.3, dim=0), lambda x: [x >= 0, x <= 0.3, cp.sum(x, 0) == 1]),
    "L1 in a box": (prox.L1(0.3, within=prox.Box(-0.1, 1)), lambda x: [x >= -0.1]),
}


@pytest.mark.host_only
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("curved", [0.0, 1.0])
def test_built_in_sets_agree_with_cvxpy(name, curved):
    matrix, offsets, (operator, constraints) = torch.randn(60, 12), torch.randn(60), SETS[name]

    def losses(x):
        return matrix @ x.flatten() - offsets + curved * x.square().sum()

    result, x = minimax(losses, torch.zeros(4, 3), operator), cp.Variable((4, 3))
    objective = cp.max(matrix.numpy() @ cp.vec(x, "C") - offsets.numpy()) + curved * cp.sum_squares(
        x
    )
    objective += 0.3 * cp.sum(cp.abs(x)) if "L1" in name else 0
    assert result.converged
    assert_near(
        result.value, cp.Problem(cp.Minimize(objective), constraints(x)).solve(cp.CLARABEL), 1e-6
    )


def largest_tensor_in(work):
    sizes = []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            sizes.append(result.numel() if torch.is_tensor(result) else 0)
            return result

    with Sizes():
        result = work()
    return result, max(sizes)


def test_there_is_no_matrix_of_losses_by_losses():
    result, largest = largest_tensor_in(lambda: sized()["polynomial"]().solve())
    assert result.converged
    assert largest <= 10 * 4000


@pytest.mark.parametrize("variables", [1500, 6000])
def test_l1_on_many_variables_needs_no_square_matrix(variables):
    target = torch.randn(variables)

    def losses(x):
        return (x - target).square().sum() / 2 + torch.tensor([0.0, -1.0])

    result, largest = largest_tensor_in(lambda: minimax(losses, 0 * target, prox.L1(0.5)))
    assert result.converged
    assert_near(result.x, torch.nn.functional.softshrink(target, 0.5), 1e-6)
    assert largest <= 50 * variables


def test_the_model_takes_over_what_the_envelope_has_not_solved():
    # The first instance is easy. The second has scales that the envelope method cannot learn.
    targets, scales = torch.randn(2, 360), torch.stack([torch.ones(360), torch.logspace(0, 4, 360)])

    def losses(x, own):
        return (own[1] * (x - own[0]).square()).sum(1, keepdim=True) / 2

    result = minimax(losses, 0 * targets, prox.L1(0.5), batched=True, data=(targets, scales))
    assert result.converged.all()
    assert result.iterations[0] < 60 < result.iterations[1]
    assert_near(result.x, targets.sign() * (targets.abs() - 0.5 / scales).relu(), 1e-6)


def test_a_small_optimum_in_float32():
    """SLSQP gives this optimum in float64. It is under the default tolerance of the gap."""
    t = torch.linspace(-1, 1, 200)
    basis, target = torch.vander(t, 3, increasing=True).float(), t.exp().float()

    def losses(x):
        residuals = basis @ x[:3] / (1 + basis[:, 1:] @ x[3:]) - target
        return residuals, -residuals

    result = minimax(losses, torch.eye(5)[0].float())
    assert result.value.item() == pytest.approx(8.68759e-5, rel=1e-2)


def test_noisy_arithmetic_stalls_soon():
    matrix, targets = torch.randn(6, 4).float(), torch.randn(6).float()

    def losses(x):
        return (matrix @ (x + (x.half().float() - x).detach()) - targets) ** 2

    result = minimax(losses, torch.zeros(4).float())
    assert (result.reason, result.iterations < 60) == ("stalled", True)


def test_a_quadratic_program_far_from_its_start_takes_few_factorisations():
    generator = torch.Generator().manual_seed(0)
    root, rows = torch.randn(2, 30, 30, generator=generator, dtype=torch.float64)
    limits = rows @ root[0] + 1
    with mock.patch("torch.linalg.cholesky_ex", wraps=torch.linalg.cholesky_ex) as factorise:
        result = minimax(
            lambda x: (root @ x).square().sum() / 2 + x.sum(),
            torch.zeros(30).double(),
            inequalities=lambda x: rows @ x - limits,
        )
    assert result.converged
    assert factorise.call_count <= 20
