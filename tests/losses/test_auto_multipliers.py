"""rho="auto" for multipliers, on the kinds of loss and constraint that people train."""

import pytest
import torch

from hibsa_torch import ConstrainedLoss, HiBSA
from hibsa_torch.losses.rules import auto_multipliers
from hibsa_torch.losses.rules.multipliers import Constraints
from tests.helpers import assert_near, leaf, through_disk


def train(lagrangian, x, terms, steps, optimizer=None, lr=0.1, first=0):
    """`terms(step)` gives the loss, and the keywords for the constraints. Returns x's path."""
    opt, path = optimizer or HiBSA([x], lagrangian, lr, "auto"), []
    for step in range(first, first + steps):
        loss, constraints = terms(step)
        opt.zero_grad()
        lagrangian(loss, **constraints).backward()
        opt.step()
        path.append(x.detach().clone())
    return torch.stack(path)


def with_adam(x, lagrangian, lr, **options):
    return HiBSA(torch.optim.Adam([x], lr, **options), lagrangian, rho="auto")


def test_one_update_by_hand_changes_no_tensor():
    one = torch.ones(1).double()
    state = auto_multipliers.init(one) | {"owed_step": one[0]}
    state["shared"][:3, 0] = torch.tensor([2.0, 6.0, 2.0])  # two readings
    batch = Constraints(7 * one, one, one, one > 0, one, 0 * one, False, 1, lambda y, _: y)
    before = {name: tensor.clone() for name, tensor in state.items()}
    y, new = auto_multipliers.update(state, batch)
    # The unit is 6 / 2, and a first value is its own scale.
    assert_near(torch.cat([new["center"], y]), [0.03, 1.53])
    assert new.keys() == state.keys() == auto_multipliers.State.__annotations__.keys()
    assert all(state[name].equal(tensor) for name, tensor in before.items())


def projection(size):
    generator = torch.Generator().manual_seed(3)
    matrix, target = (
        torch.randn(size, 3 * size, generator=generator).double(),
        leaf([0.0] * 3 * size),
    )
    return matrix, torch.randn(size, generator=generator).double(), target


@pytest.mark.parametrize("size", [3, 20])
def test_neither_a_constant_nor_any_unit_changes_the_run(size):
    def path(constant, unit, units):
        (matrix, wanted, x), lagrangian = projection(size), ConstrainedLoss(1, size - 1)

        def terms(step):
            values = units * (matrix @ x - wanted + 0.1 * torch.randn(size))
            constraints = {"inequalities": values[:1], "equalities": values[1:]}
            return unit * (x - 1).square().sum() + constant, constraints

        torch.manual_seed(0)
        return train(lagrangian, x, terms, 80, lr=0.02 / unit)

    assert_near(path(-1e6, 1e-3, torch.logspace(-4, 4, size).double()), path(0, 1, 1), 1e-7)


def test_many_equalities_reach_the_kkt_point_from_the_losss_own_optimum():
    (matrix, wanted, x), lagrangian = projection(30), ConstrainedLoss(0, 30)
    train(lagrangian, x, lambda _: (x @ x / 2, {"equalities": matrix @ x - wanted}), 1400)
    multipliers = -torch.linalg.solve(matrix @ matrix.T, wanted)
    assert_near(x, -matrix.T @ multipliers, 1e-3)
    assert_near(lagrangian.weights, multipliers, 1e-3)


@pytest.mark.parametrize(("start", "unit"), [(3.0, 1e-4), (3.001, 1e-4), (3.0, 1e4)])
def test_a_loss_that_starts_at_its_optimum(start, unit):
    x, lagrangian = leaf([start]), ConstrainedLoss(1)
    opt = with_adam(x, lagrangian, 0.02, eps=1e-12)
    train(lagrangian, x, lambda _: (unit * (x - 3) @ (x - 3), {"inequalities": x - 1}), 900, opt)
    assert_near(torch.cat([x, lagrangian.weights / unit]), [1, 4], 0.03)


@pytest.mark.parametrize(("start", "lr"), [(0.0, 0.45), (1.0001, 0.05)])
def test_plain_sgd_stays_at_the_kkt_point(start, lr):
    x = leaf([start], torch.float32)
    terms = lambda _: ((x - 3) @ (x - 3), {"inequalities": x - 1})  # noqa: E731
    assert_near(train(ConstrainedLoss(1), x, terms, 1500, lr=lr)[1200:, 0], [1] * 300, 1e-4)


@pytest.mark.slow
def test_an_equality_needs_no_penalty_where_the_loss_is_concave():
    x, lagrangian = leaf([0.0]), ConstrainedLoss(0, 1)
    train(lagrangian, x, lambda _: (-4 * x @ x, {"equalities": x - 0.5}), 2400, lr=0.01)
    assert_near(torch.cat([x, lagrangian.weights]), [0.5, 4], 1e-2)


def test_a_tiny_violation_is_not_taken_for_rounding():
    x, lagrangian = leaf([3e-7], torch.float32), ConstrainedLoss(1, initial=1e-7)
    train(lagrangian, x, lambda _: ((x - 3e-7) @ (x - 3e-7), {"inequalities": x - 1e-7}), 700)
    assert_near(1e7 * torch.cat([x, lagrangian.weights]), [1, 4], 1e-2)


def test_a_bound_that_comes_late_and_then_moves():
    x = leaf([0.0])

    def terms(step):
        bound = 1000 if step < 200 else 2 - step / 1000
        return (x - 3) @ (x - 3), {"inequalities": x - bound}

    path = train(ConstrainedLoss(1), x, terms, 900)
    assert_near(path[199], [3], 1e-6)
    assert_near(path[700:, 0], 2 - torch.arange(700, 900) / 1000, 0.1)


def test_a_slow_x_does_not_wind_the_multiplier_up():
    # Adam needs 2,000 steps to get there, whatever the multiplier.
    x, lagrangian = leaf([2.0] * 50), ConstrainedLoss(1)
    opt = with_adam(x, lagrangian, 1e-3)

    def terms(_):
        return x @ (torch.randn(50).double() - 0.1), {"inequalities": x.sum()}

    train(lagrangian, x, terms, 700, opt)
    assert x.mean() < 1.7
    # The gradients' ratio is 1. Integrating all the while would give 7.5, even with no boost.
    assert lagrangian.weights < 1.5


@pytest.mark.parametrize("between", [None, torch.nan, {"cost": None}])
def test_a_proxy_acts_at_every_step_and_the_seldom_measure_sets_the_bound(between):
    x, lagrangian = leaf([0.0]), ConstrainedLoss(["cost"])

    def terms(step):
        measured = between if step % 10 else {"cost": x.item() - 1}
        return (x - 3) @ (x - 3), {"inequalities": 2 * x + 50, "measured": measured}

    train(lagrangian, x, terms, 700, lr=0.02)
    assert_near(torch.cat([x, lagrangian.weights]), [1, 2], 1e-2)


@pytest.mark.parametrize("rho", [0.1, "auto"])
def test_measured_equals_the_detach_trick(rho):
    def path(constraints):
        x, lagrangian = leaf([0.0, 0.0]), ConstrainedLoss(["a", "b"], penalty=0.5)
        opt = HiBSA([x], lagrangian, 0.05, rho)
        return train(lagrangian, x, lambda _: ((x - 3) @ (x - 3), constraints(x)), 30, opt)

    named = path(lambda x: {"inequalities": x - 1, "measured": {"b": x[1].round() - 0.5}})
    trick = path(
        lambda x: {"inequalities": [x[0] - 1, x[1] + (x[1].round() - 0.5 - x[1]).detach()]}
    )
    assert_near(named, trick)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measured": [1.0]}, "expected 2 measured values, got 1"),
        ({"measured": {"c": 1.0}}, "unknown constraint 'c'"),
        ({"measured": {"a": 1.0}, "index": [0, 1]}, "not a dict"),
    ],
)
def test_bad_measurements_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ConstrainedLoss(["a", "b"])(leaf(0.0), leaf([1.0, 2.0]), **options)


@pytest.mark.parametrize("indexed", [False, True])
def test_many_constraints_resume_to_the_same_bits_between_readings(indexed):
    def start():
        (matrix, wanted, x), lagrangian = projection(12), ConstrainedLoss(0, 12)

        def terms(step):
            rows = (torch.arange(4) + 4 * step) % 12 if indexed else None
            values = matrix @ x - wanted
            constraints = {"equalities": values[rows] if indexed else values, "index": rows}
            return (x - 1) @ (x - 1), constraints

        return lagrangian, x, terms, HiBSA([x], lagrangian, 0.02, "auto")

    (*first, opt), (*second, resumed) = start(), start()
    second[1].data.copy_(train(*first, 37, opt)[-1])
    resumed.load_state_dict(through_disk(opt.state_dict()))
    assert train(*second, 30, resumed, first=37).equal(train(*first, 30, opt, first=37))


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: {"inequalities": [x - 1, 2 - x]},
        lambda x: {"inequalities": [x - 1 + 0.1 * torch.randn(1), 2 - x + 0.1 * torch.randn(1)]},
        lambda x: {"inequalities": [x.detach() - 1, x - 9]},
        lambda x: {"inequalities": [-x, x - 1e9], "measured": [x.tanh().item() + 1, -1]},
    ],
)
@pytest.mark.slow
def test_a_run_that_fails_says_so_soon_after_its_violation_stops_falling(constraints):
    x, lagrangian = leaf([3.0]), ConstrainedLoss(2)
    opt = with_adam(x, lagrangian, 0.05)
    with pytest.warns(UserWarning, match="violation does not fall") as caught:
        train(lagrangian, x, lambda _: ((x - 4) @ (x - 4), constraints(x)), 800, opt)
    assert len(caught) == 1
