import cvxpy as cp
import numpy as np
import pytest
import torch

from hibsa_torch import prox
from tests.helpers import assert_near

N = 6
PRIOR = np.arange(1, N + 1) / 21
WEIGHTS = np.linspace(0, 1, N)
CAPS = np.array([0.1, 0.5, 0.0, 0.3, 0.2, 0.15])


def simplex(v, total=1):
    return [v >= 0, cp.sum(v) == total]


CASES = [
    (prox.Box(-0.5, 0.3), lambda v: (0, [v >= -0.5, v <= 0.3])),
    (prox.Box(-WEIGHTS, None), lambda v: (0, [v >= -WEIGHTS])),
    (prox.NonNegative(), lambda v: (0, [v >= 0])),
    (prox.Ball(0.7), lambda v: (0, [cp.norm(v) <= 0.7])),
    (prox.Simplex(), lambda v: (0, simplex(v))),
    (prox.Simplex(2.5), lambda v: (0, simplex(v, 2.5))),
    (prox.Budget(0.8), lambda v: (0, [v >= 0, cp.sum(v) <= 0.8])),
    (prox.CappedSimplex(0.3), lambda v: (0, [*simplex(v), v <= 0.3])),
    (prox.CappedSimplex(0.25), lambda v: (0, [*simplex(v), v <= 0.25])),
    (prox.CappedSimplex(5.0), lambda v: (0, simplex(v))),
    (prox.CappedSimplex(CAPS), lambda v: (0, [*simplex(v), v <= CAPS])),
    (prox.L1(0.4), lambda v: (0.4 * cp.norm1(v), [])),
    (prox.L1(WEIGHTS), lambda v: (WEIGHTS @ cp.abs(v), [])),
    (prox.L1(0.4, within=prox.Box(0.1, 1)), lambda v: (0.4 * cp.norm1(v), [v >= 0.1, v <= 1])),
    (prox.L1(0.4, within=prox.Ball(0.5)), lambda v: (0.4 * cp.norm1(v), [cp.norm(v) <= 0.5])),
    (prox.L1(WEIGHTS, within=prox.Simplex()), lambda v: (WEIGHTS @ cp.abs(v), simplex(v))),
    (prox.L1(0.4, within=prox.Budget(1)), lambda v: (0.4 * cp.norm1(v), [v >= 0, cp.sum(v) <= 1])),
    (prox.GroupL2(0.9), lambda v: (0.9 * cp.norm(v), [])),
    (prox.GroupL2(0.9, within=prox.NonNegative()), lambda v: (0.9 * cp.norm(v), [v >= 0])),
    (prox.GroupL2(0.9, within=prox.Ball(0.5)), lambda v: (0.9 * cp.norm(v), [cp.norm(v) <= 0.5])),
    (prox.SquaredPull(3, PRIOR), lambda v: (1.5 * cp.sum_squares(v - PRIOR), simplex(v))),
    (prox.KLPull(3, PRIOR), lambda v: (1.5 * cp.sum(cp.rel_entr(v, PRIOR)), simplex(v))),
]
every_prox = pytest.mark.parametrize("operator", [case[0] for case in CASES], ids=repr)


@pytest.mark.parametrize(("operator", "model"), CASES, ids=[repr(case[0]) for case in CASES])
@pytest.mark.parametrize("scale", [0.1, 2.0])
def test_equals_cvxpy(operator, model, scale):
    point, step = scale * torch.randn(N, dtype=torch.float64), 0.7
    v = cp.Variable(N)
    penalty, constraints = model(v)
    problem = cp.Problem(
        cp.Minimize(step * penalty + cp.sum_squares(v - point.numpy()) / 2), constraints
    )
    problem.solve(solver=cp.SCS, eps=1e-10)
    ours = operator(point, step)
    assert_near(ours, v.value, 1e-7)
    value = step * operator.penalty(ours).sum() + (ours - point).square().sum() / 2
    assert_near(value, problem.value, 1e-7)


@every_prox
def test_is_firmly_nonexpansive_and_keeps_its_input(operator):
    a, b = torch.randn(2, 500, N, dtype=torch.float64) * torch.logspace(-2, 2, 500)[:, None]
    before = a.clone()
    moved = operator(a, 0.3) - operator(b, 0.3)
    assert ((moved * (a - b - moved)).sum(-1) >= -1e-10).all()
    assert torch.equal(a, before)


@every_prox
def test_rows_are_independent_each_with_its_own_step(operator):
    points, steps = torch.randn(5, N).double(), torch.tensor([0, 1e-3, 0.5, 2, 50]).double()
    rows = [operator(point, step.item()) for point, step in zip(points, steps, strict=True)]
    assert_near(operator(points, steps[:, None]), torch.stack(rows))


@every_prox
def test_zero_step_projects_and_projection_is_idempotent(operator):
    once = operator(torch.randn(20, N).double(), 0.0)
    assert_near(operator(once, 0.0), once)


@every_prox
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_keeps_dtype_and_device(operator, dtype, device):
    point = torch.randn(3, N).to(device, dtype)
    result = operator(point, 0.5)
    assert (result.dtype, result.device) == (dtype, point.device)
    assert_near(result.double(), operator(point.double(), 0.5), 8 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("operator", "penalty", "radius"),
    [(prox.Ball(1), lambda v: 0, 1), (prox.L1(1), cp.norm1, 9), (prox.GroupL2(1), cp.norm, 9)],
)
def test_complex_equals_cvxpy(operator, penalty, radius):
    point, v = torch.randn(N, dtype=torch.complex128), cp.Variable(N, complex=True)
    objective = 0.6 * penalty(v) + cp.sum_squares(v - point.numpy()) / 2
    cp.Problem(cp.Minimize(objective), [cp.norm(v) <= radius]).solve(solver=cp.SCS, eps=1e-10)
    assert_near(operator(point, 0.6), v.value, 1e-7)
