import pytest
import torch
from baselines.consensus import cvxpy_consensus

from hibsa_torch.problems import BilinearGame, Decentralized
from tests.helpers import assert_near


@pytest.mark.parametrize("bound", [0.0, 0.3])
def test_convex_instance_matches_cvxpy(bound):
    problem = Decentralized.random(6, 3, bound=bound, convex=True)
    result, (x, value) = problem.solve(), cvxpy_consensus(problem)
    assert_near(result.x, x, 1e-5)
    assert_near(result.value, value, 1e-6)


@pytest.mark.parametrize(("agents", "batch"), [(10, None), (4, 3), (25, None)])
def test_nonconvex_instances_meet_every_edge_bound(agents, batch):
    problem = Decentralized.random(agents, 4, batch=batch)
    result = problem.solve()
    assert torch.as_tensor(result.converged).all()
    assert_near(problem.differences(result.x).norm(dim=-1).max(), 0.3, 1e-5)


def test_weights_and_one_bound_for_each_edge():
    pulls = [lambda x, t=t: (x - t).square().sum() for t in (0.0, 4.0, 9.0)]
    start = torch.zeros(3, 1).double()
    result = Decentralized(pulls, [(0, 1), (1, 2)], start, [0.0, 100.0], weights=[3, 1, 1]).solve()
    assert_near(result.x[:, 0], [1, 1, 9], 1e-6)


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([(0, 1)], {}, r"disconnected: agent 0 cannot reach agents \[2\]"),
        ([(0, 1), (1, 3)], {}, r"edge \(1, 3\) names an agent outside"),
        ([(0, 1), (1, 0), (1, 2)], {}, "given twice"),
        ([], {}, "one or more pairs"),
        ([(0, 1), (1, 2)], {"bounds": -1}, "bounds must be non-negative"),
        ([(0, 1), (1, 2)], {"regularizers": [None]}, "1 regularizers for 3 agents"),
    ],
)
def test_bad_input(edges, options, message):
    with pytest.raises(ValueError, match=message):
        Decentralized([torch.sum] * 3, edges, torch.zeros(3, 2), **options)


def test_bilinear_games_end_in_the_null_spaces():
    wide = BilinearGame(torch.randn(4, 3, 5).double().numpy())
    result = wide.solve()
    assert result.converged.all()
    assert (wide.matrix @ result.x[..., None]).norm() + (
        result.y[:, None] @ wide.matrix
    ).norm() < 1e-6
    assert_near(torch.linalg.cond(BilinearGame.random(6, condition=30).matrix), 30.0, 1e-9)
