"""Batches, honesty of the result, and bad input."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from tasks.minimax_problems import SMALL

from hibsa_torch import FixedSteps, HiBSA, minimax, prox, solve
from tests.helpers import assert_near, leaf

pytestmark = pytest.mark.usefixtures("float64")
CB2 = SMALL["CB2"]


def distances(x, points):
    return (x[..., None, :] - points).square().sum(-1) ** 2


@pytest.mark.parametrize("max_iter", [0, 3, 500])
@pytest.mark.parametrize("steps", [None, FixedSteps(0.05, 0.1)])
def test_the_gap_is_that_of_the_returned_point(max_iter, steps):
    result = minimax(CB2.losses, CB2.x0(), prox.Box(0, 1.1), max_iter=max_iter, steps=steps)
    x, y = leaf(result.x), leaf(result.y)
    opt = HiBSA([x], [y], min_prox=prox.Box(0, 1.1), max_prox=prox.Simplex())
    assert_near(result.gap, opt.stationarity_gap(lambda: y @ CB2.losses(x)))
    assert result.value == CB2.losses(result.x).max()
    assert result.converged == bool(result.gap <= result.tol) == (max_iter == 500 and not steps)
    assert result.reason == ("converged" if result.converged else "max_iter")


@pytest.mark.parametrize(
    ("losses", "tol", "reason"),
    [
        (lambda x: x * math.nan, None, "non-finite"),
        (lambda x: -(x**2), None, "diverged"),
        (lambda x: x.exp() - 3 * x + x.flip(0) / 7, 1e-30, "stalled"),
    ],
)
def test_reasons(losses, tol, reason):
    result = minimax(losses, CB2.x0(), tol=tol)
    assert (result.converged, result.reason) == (False, reason)
    assert result.x.isfinite().all()
    assert repr(result).startswith(f"Result({reason}, iterations=")


def test_infeasible_constraints_do_not_converge():
    def lagrangian(x, y):
        return x**2 + y * (x**2 + 1)

    assert not solve(lagrangian, 1.0, 0.0, max_prox=prox.NonNegative(), max_iter=300).converged


def test_an_unfinished_run_returns_its_best_point():
    result = minimax(CB2.losses, CB2.x0(), steps=FixedSteps(0.3, 3.0), max_iter=40, history=True)
    values = result.history["value"]
    assert result.value == values[values.isfinite()].min() != values[-1]


def test_callback_history_progress_and_plot(capsys):
    seen = []

    def stop_at_three(result):
        seen.append(result.gap)
        return result.iterations == 3

    result = minimax(CB2.losses, CB2.x0(), callback=stop_at_three, history=True, progress=True)
    assert (result.reason, result.iterations) == ("callback", 3)
    assert_near(torch.stack(seen), result.history["gap"][1:])
    assert "gap=" in capsys.readouterr().err
    assert_near(torch.tensor(result.plot().lines[0].get_ydata()), result.history["gap"])
    plt.close()
    with pytest.raises(ValueError, match="history=True"):
        minimax(CB2.losses, CB2.x0()).plot()


def test_inputs_and_other_leaves_are_left_alone():
    x0, scale = leaf([2.0, 2.0]), leaf(1.0)
    with torch.inference_mode():
        result = minimax(lambda x: scale * CB2.losses(x), x0)
    assert (x0.tolist(), x0.grad, scale.grad, result.x.requires_grad) == ([2, 2], None, None, False)
    assert result.converged


def test_numpy_starts_and_a_list_of_losses():
    result = minimax(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], np.array([7.0]))
    assert_near(result.x, [1.0], 1e-6)


@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("steps", [None, FixedSteps(0.01, 0.1, recenter=0.1)])
def test_instances_are_independent_even_of_a_broken_one(with_data, steps):
    points, radii = torch.randn(6, 4, 3), torch.linspace(0.1, 2, 6)
    points[2, 0, 0] = math.nan
    rows = []

    def losses(x, own=points):
        rows.append(len(x))
        return distances(x, own)

    options = {"steps": steps, "max_iter": 60}
    data = points if with_data else None
    batch = minimax(losses, torch.zeros(6, 3), prox.Ball(radii), batched=True, data=data, **options)
    assert batch.reason[2] == "non-finite"
    assert (min(rows) < 6) == with_data
    assert "6 instances" in repr(batch)
    for i in (0, 1, 3, 4, 5):
        alone = minimax(distances, torch.zeros(3), prox.Ball(radii[i]), data=points[i], **options)
        assert_near(batch.x[i], alone.x, 1e-9)
        assert (batch.iterations[i], batch.converged[i]) == (alone.iterations, alone.converged)


def test_a_batch_that_is_concave_in_y_with_a_broken_instance():
    targets = torch.tensor([1.0, math.nan, -30.0])

    def f(x, y, data):
        return (x - data["target"]) ** 2 + 2 * x * y - y**2

    result = solve(
        f, torch.zeros(3), torch.zeros(3), batched=True, data={"target": targets}, history=True
    )
    assert result.converged.tolist() == [True, False, True]
    assert_near(result.x[::2], targets[::2] / 2, 1e-6)
    assert len(result.plot().collections) == 1
    plt.close()


@pytest.mark.host_only
def test_a_backward_function_that_cannot_be_vectorised():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.x = x.detach().numpy()
            return torch.tensor(ctx.x**2)

        @staticmethod
        def backward(ctx, gradient):
            return torch.tensor(2 * ctx.x * gradient.detach().numpy())

    def losses(x):
        return Square.apply(x - torch.tensor([0.0, 2.0]))

    assert_near(minimax(losses, torch.tensor([5.0])).x, [1.0], 1e-6)
    game = solve(
        lambda x, y: y @ losses(x), torch.tensor([5.0]), torch.ones(2), max_prox=prox.Simplex()
    )
    assert_near(game.x, [1.0], 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: minimax(CB2.losses, x, tol=-1), "tol .* got -1"),
        (lambda x: minimax(CB2.losses, x, max_iter=1.5), "max_iter .* got 1.5"),
        (lambda x: minimax(CB2.losses, x.half()), "got torch.float16"),
        (lambda x: minimax(lambda v: v.detach(), x), "no gradient"),
        (
            lambda x: minimax(lambda v: v.outer(v), x),
            r"must return shape \(losses,\), got \(2, 2\)",
        ),
        (lambda x: minimax(lambda v: v.sum(), x, batched=True), "one row for each of the 2"),
        (lambda x: minimax(lambda v: v, x, prox.Simplex(), batched=True), "would couple"),
        (lambda x: minimax(lambda v, d: v, x, batched=True, data=torch.ones(3)), "2 instances"),
        (lambda x: minimax(sum, [x, x], [None]), r"2 block\(s\), but there are 1 proxes"),
        (lambda x: solve(torch.mul, x, x), r"must return a scalar, got shape \(2,\)"),
        (lambda x: FixedSteps(lr=-1), "lr .* got -1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(CB2.x0())
