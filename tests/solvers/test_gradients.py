"""Gradients of solutions, against differences of fresh solves and of Clarabel's."""

import pytest
import torch

from hibsa_torch import minimax, prox, solve
from hibsa_torch.problems import Beamforming, Jamming, PowerControl
from tests.helpers import assert_near, leaf

pytestmark = pytest.mark.usefixtures("float64")


def assert_slope(function, inputs, reference=None, step=1e-4, tol=1e-4):
    """Compare along one random direction. `function(inputs, differentiable)` gives tensors."""
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    moves = [torch.randn_like(tensor) * tensor.detach().abs() for tensor in inputs]
    outputs = function(inputs, True)
    ahead, behind = (
        (reference or function)(
            [(t + s * m).detach() for t, m in zip(inputs, moves, strict=True)], False
        )
        for s in (step, -step)
    )
    for output, a, b in zip(outputs, ahead, behind, strict=True):
        seed = torch.randn_like(output)
        gradients = torch.autograd.grad(
            output, inputs, seed, retain_graph=True, materialize_grads=True
        )
        said = sum((g.conj() * m).real.sum() for g, m in zip(gradients, moves, strict=True))
        assert_near(said, (seed * (a - b)).sum() / (2 * step), tol)


PROXES = [
    None,
    prox.Box(-0.2, 0.3),
    prox.Ball(0.3),
    prox.Simplex(),
    prox.Budget(0.2),
    prox.CappedSimplex(0.4),
    prox.L1(0.5, within=prox.Box(-1, 0.2)),
    prox.GroupL2(0.5),
    prox.SquaredPull(0.5),
    prox.KLPull(0.5),
]


@pytest.mark.parametrize("within", PROXES, ids=repr)
def test_every_prox_in_a_batch_with_data_and_a_closure(within):
    def solved(inputs, differentiable):
        def losses(x, points):
            return (inputs[1] * (x[:, None] - points).square()).sum(-1)

        options = {"batched": True, "data": inputs[0], "differentiable": differentiable}
        result = minimax(losses, torch.full((2, 4), 0.25), within, 1e-10, **options)
        return result.x, result.y, result.value

    assert_slope(solved, [torch.randn(2, 3, 4), 1 + torch.rand(4)])


@pytest.mark.host_only
@pytest.mark.parametrize("repeated", [False, True])
def test_a_quadratic_program_against_clarabel(repeated):
    def ours(inputs, differentiable):
        target, rows, limits = inputs
        result = minimax(
            lambda x: (x - target).square().sum(),
            torch.zeros(4),
            inequalities=lambda x: (rows @ x - limits).repeat(1 + repeated),
            equalities=lambda x: x.sum() - 1,
            differentiable=differentiable,
        )
        return result.x, result.value, result.multipliers["equalities"][0]

    def clarabel(inputs, _):
        target, rows, limits = (tensor.numpy() for tensor in inputs)
        cp = pytest.importorskip("cvxpy")
        x = cp.Variable(4)
        posed = cp.Problem(
            cp.Minimize(cp.sum_squares(x - target)), [rows @ x <= limits, sum(x) == 1]
        )
        posed.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return map(torch.tensor, (x.value, posed.value, posed.constraints[1].dual_value))

    assert_slope(ours, [3 * torch.randn(4), torch.randn(6, 4), 1 + torch.rand(6)], clarabel)


def test_solve_with_a_concave_y():
    def solved(inputs, differentiable):
        def f(x, y):
            return x @ inputs[0] @ y + x @ x - 0.5 * y @ y.log()

        starts = torch.ones(2), torch.ones(3) / 3
        result = solve(f, *starts, None, prox.Simplex(), 1e-11, differentiable=differentiable)
        return result.x, result.y, result.value

    assert_slope(solved, [torch.randn(2, 3)])


def test_what_has_no_gradient_says_so():
    ends = leaf([[0.0, 2.0], [0.0, 5.0]])
    losses, start = lambda x, e: (x - e) ** 2, torch.ones(2, 1)
    assert not minimax(losses, start, batched=True, data=ends, differentiable=False).x.requires_grad
    assert not minimax(losses, start, batched=True, data=ends.detach()).value.requires_grad
    result = minimax(losses, start, None, None, 0, True, data=ends, differentiable=True)
    with pytest.warns(UserWarning, match="first being 1, have not converged"):
        result.x.sum().backward()
    assert_near(ends.grad[0], [0.5, 0.5], 1e-7)
    assert ends.grad[1].tolist() == [0, 0]

    total = leaf(1.0)
    result = minimax(lambda x: (x.sum() - total) ** 2, torch.zeros(2), differentiable=True)
    assert_near(torch.autograd.grad(result.x.sum(), total, retain_graph=True)[0], 1, 1e-7)
    with pytest.warns(UserWarning, match="not unique"):
        result.x[0].backward()
    with pytest.raises(ValueError, match="the high of Box.*requires grad"):
        minimax(lambda x: -x, torch.zeros(1), bounds=(0, total), differentiable=True)


def test_a_function_with_first_derivatives_only_has_a_differentiable_value_alone():
    shift = leaf(3.0)

    def loss(x):
        at = x.detach()
        return at**2 + 2 * at * (x - at) - shift * x

    result = minimax(loss, torch.zeros(1), differentiable=True)
    assert_near(torch.autograd.grad(result.value, shift, retain_graph=True)[0], -1.5, 1e-6)
    with pytest.raises(RuntimeError, match="second derivatives"):
        result.x.backward()


def test_solves_in_a_loop_keep_their_own_function_and_need_no_option():
    force, calls, total = leaf(2.0), [], 0

    def energy(x):
        calls.append(stiffness)
        return stiffness * x**2 / 2 - force * x

    for stiffness in (1.0, 4.0):  # noqa: B007
        total = total + minimax(energy, torch.zeros(1)).x.sum()
    calls.clear()
    total.backward()
    assert_near(force.grad, 1.25, 1e-7)
    assert calls == []


@pytest.mark.parametrize("field", ["x", "value"])
def test_a_second_derivative_is_refused(field):
    def solved(p):
        return getattr(minimax(lambda x: x**2 / 2 - p * x, torch.zeros(1)), field).square().sum()

    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(solved, torch.tensor(2.0))


def test_a_prox_of_your_own_passes_on_the_gradient_of_its_limit():
    limit = leaf(1.0)
    result = minimax(lambda x: (x - 3) ** 2, torch.zeros(1), lambda x, _: x.minimum(limit))
    slopes = [
        torch.autograd.grad(t.sum(), limit, retain_graph=True)[0] for t in (result.x, result.value)
    ]
    assert_near(torch.stack(slopes), [1, -4], 1e-7)


def test_kept_derivatives_give_way_where_the_function_bends():
    """The first row is linear at the start, and quadratic at the solution."""

    def solved(inputs, _):
        def rows(x):
            return inputs[1] @ x + (x[0] - 0.2).relu().square() * torch.eye(20)[0] * 50 - 1

        start = torch.zeros(20)
        return (minimax(lambda x: (x - inputs[0]).square().sum(), start, inequalities=rows).x,)

    torch.manual_seed(0)
    assert_slope(solved, [1 + torch.rand(20), torch.eye(20) + 0.01 * torch.randn(20, 20)])


@pytest.mark.host_only
def test_autocast_and_inference_mode_change_nothing():
    def solved(points, normals):
        return minimax(
            lambda z, own: (z - own).square().sum(-1),
            torch.zeros(6, 3).float(),
            inequalities=lambda z, _: z @ normals.T - 0.1,
            batched=True,
            data=points,
        ).x

    points, normals = torch.randn(6, 3).float().requires_grad_(), torch.randn(2, 3).float()
    (expected,) = torch.autograd.grad((plain := solved(points, normals)).square().sum(), points)
    with torch.autocast("cpu"):
        narrow = solved(points, normals)
    assert torch.autograd.grad(narrow.square().sum(), points)[0].equal(expected)
    with torch.inference_mode():
        assert solved(points.clone(), normals.clone()).equal(plain)


@pytest.mark.parametrize("kind", ["one channel", "shared budget", "beams", "jammer"])
@pytest.mark.parametrize("drops", [False, True])
def test_wireless_results(kind, drops):
    first = (
        Beamforming.random(3, 2, batch=2).covariances
        if kind == "beams"
        else 0.1 + torch.rand(2, 3, 3, 1 + (kind == "jammer"))
    )
    jammer_gains, kept = torch.rand(2, 3, 2), torch.tensor([[1.0, 1, 1], [1, 1 - drops, 1]])

    def solved(inputs, differentiable):
        gains, noise, budget, weights = *inputs[:3], inputs[3] * kept
        problem = {
            "one channel": lambda: PowerControl(gains, noise, budget, weights),
            "shared budget": lambda: PowerControl(
                gains, noise, budget, weights, total_budget=budget[:, 0]
            ),
            "beams": lambda: Beamforming((gains + gains.mH) / 2, noise, budget, weights),
            "jammer": lambda: Jamming(gains, jammer_gains, noise, budget, budget[:, 0], weights),
        }[kind]()
        result = problem.solve(differentiable=differentiable, tol=1e-10)
        return result.value, result.rates, result.x.abs().square().sum(-1)

    assert_slope(solved, [first, *(0.5 + torch.rand(2, 3) for _ in range(3))])
