import pytest
import torch
from tasks.minimax_problems import rosen_suzuki

from hibsa_torch import prox, solve
from hibsa_torch.solvers.envelope import iteration as adaptive
from tests.helpers import assert_near

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.usefixtures("float64")


def optimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


def play(game, **options):
    x, y = (torch.ones_like(game[..., 0]), torch.ones_like(game[..., 0, :]))

    def payoff(x, y):
        return torch.einsum("...i,...ij,...j", x, game, y)

    return solve(payoff, x, y, prox.Simplex(), prox.Simplex(), **options)


def test_the_published_matrix_game():
    result = play(torch.tensor([[1.0, 2.0], [3.0, 1.0]]))
    assert_near(torch.cat([result.x, result.y]), [2 / 3, 1 / 3, 1 / 3, 2 / 3], 1e-6)
    assert_near(result.value, 5 / 3, 1e-6)


@pytest.mark.host_only
@pytest.mark.parametrize("shape", [(2, 2), (3, 7), (12, 5), (30, 40)])
@pytest.mark.parametrize("degenerate", [False, True])
def test_matrix_games_have_no_duality_gap_and_agree_with_cvxpy(shape, degenerate):
    games = torch.randn(40, *shape)
    games = games.round() if degenerate else games
    result = play(games, batched=True)
    assert result.converged.all()
    worst_case = (result.x[:, None] @ games)[:, 0].amax(-1)
    assert_near(worst_case, (games @ result.y[..., None])[..., 0].amin(-1), 1e-6)
    x = cp.Variable(shape[0], nonneg=True)
    assert_near(result.value[0], optimum(cp.max(x @ games[0].numpy()), [cp.sum(x) == 1]), 1e-6)


# Each case: the term concave in y, the proxes, and the inner maximum for CVXPY given r = A x - b.
CONVEX_CONCAVE = {
    "lasso with L1 loss": (
        0,
        prox.L1(0.5),
        prox.Box(-1, 1),
        lambda x, r: cp.norm1(r) + cp.norm1(x) / 2,
    ),
    "norm": (0, prox.GroupL2(0.2), prox.Ball(1), lambda x, r: cp.norm(r) + cp.norm(x) / 5),
    "CVaR": (
        0,
        prox.GroupL2(1),
        prox.CappedSimplex(0.25),
        lambda x, r: cp.sum_largest(r, 4) / 4 + cp.norm(x),
    ),
    "KL": (
        0,
        prox.GroupL2(1),
        prox.KLPull(2),
        lambda x, r: cp.log_sum_exp(r - cp.log(12)) + cp.norm(x),
    ),
    "Huber": (lambda y: y @ y / 2, None, prox.Box(-1, 1), lambda x, r: cp.sum(cp.huber(r)) / 2),
    "quartic": (
        lambda y: (y**4).sum() / 4,
        None,
        None,
        lambda x, r: 0.75 * cp.sum(cp.abs(r) ** (4 / 3)),
    ),
    "flat in half of y": (
        lambda y: y[:6] @ y[:6] / 2,
        prox.L1(0.1),
        prox.Box(-1, 1),
        lambda x, r: cp.sum(cp.huber(r[:6])) / 2 + cp.norm1(r[6:]) + cp.norm1(x) / 10,
    ),
}


@pytest.mark.host_only
@pytest.mark.parametrize("name", CONVEX_CONCAVE)
@pytest.mark.parametrize("dense", [300, 0], ids=["dense", "limited memory"])
def test_convex_concave_problems_agree_with_cvxpy(name, dense, monkeypatch):
    monkeypatch.setattr(adaptive, "DENSE_VARIABLES_ALONE", dense)
    concave, min_prox, max_prox, primal = CONVEX_CONCAVE[name]
    a, b = torch.randn(12, 5), 2 * torch.randn(12)

    def f(x, y):
        return y @ (a @ x - b) - (concave(y) if concave else 0)

    result = solve(f, torch.zeros(5), torch.zeros(12), min_prox, max_prox)
    x = cp.Variable(5)
    assert result.converged
    assert_near(result.value, optimum(primal(x, a.numpy() @ x - b.numpy())), 1e-6)


@pytest.mark.parametrize(
    ("built_in", "plain"),
    [
        (prox.L1(0.7), lambda v, step: torch.nn.functional.softshrink(v, 0.7 * step)),
        (prox.Box(-0.2, 0.2), lambda v, step: torch.tensor(v.numpy().clip(-0.2, 0.2))),
        (prox.NonNegative(), lambda v, step: v.clamp_(min=0)),
    ],
    ids=["penalty", "NumPy", "in place"],
)
@pytest.mark.parametrize("side", ["min_prox", "max_prox"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_any_callable_is_a_prox(built_in, plain, side, dtype):
    a, b, start = (
        torch.randn(6, 6, dtype=dtype),
        torch.randn(6, dtype=dtype),
        torch.zeros(6, dtype=dtype),
    )
    balls = {"min_prox": prox.Ball(30), "max_prox": prox.Ball(3)}
    ours, theirs = (
        solve(lambda x, y: y @ (a @ x - b) + (x - 1) @ x, start, start, **balls | {side: operator})
        for operator in (built_in, plain)
    )
    assert (ours.converged, theirs.converged) == (True, True)
    assert_near(theirs.x, ours.x, 100 * ours.tol)


@pytest.mark.parametrize(("unit", "x_unit"), [(1, 1), (1e3, 1), (1e-3, 1), (1, 1e3), (1, 1e-3)])
def test_rosen_suzuki_as_a_lagrangian(unit, x_unit):
    def lagrangian(x, y):
        objective, constraints = rosen_suzuki(x / x_unit)
        return unit * objective + y @ constraints

    result = solve(lagrangian, torch.zeros(4), torch.zeros(3), max_prox=prox.NonNegative())
    assert result.converged
    assert rosen_suzuki(result.x / x_unit)[1].max() < 1e-6
    assert_near(result.y / unit, [1, 0, 2], 1e-5)
    assert_near(result.value / unit, -44, 44e-6)


@pytest.mark.parametrize("weight", [1.0, 100.0])
def test_a_concave_objective_held_by_an_equality(weight):
    """The Lagrangian is unbounded below in x until gamma is small enough."""

    def lagrangian(x, y):
        return -weight * x[0] ** 2 + x[1] ** 2 + y * (x[0] - 1)

    result = solve(lagrangian, torch.tensor([0.0, 0.1]), torch.tensor(0.0))
    assert result.converged
    assert_near(result.x, [1, 0], 1e-6)


def test_complex_variables_on_both_sides():
    a, b = torch.randn(6, 3, dtype=torch.cdouble), torch.randn(6, dtype=torch.cdouble)

    def f(x, y):
        return torch.vdot(y, a @ x - b).real

    result = solve(f, torch.zeros_like(a[0]), torch.zeros_like(b), max_prox=prox.Ball(1))
    assert_near(result.x, torch.linalg.lstsq(a, b).solution, 1e-6)


@pytest.mark.parametrize("f", [lambda x, y: (x - 2) ** 2, lambda x, y: -((y - 2) ** 2)])
def test_a_side_that_f_ignores_stays_put(f):
    result = solve(f, torch.tensor(0.0), torch.tensor(0.0))
    assert_near(torch.stack([result.x, result.y]).sort().values, [0, 2], 1e-6)
