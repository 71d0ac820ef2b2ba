import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from hibsa_torch import ConstrainedLoss, HiBSA, prox
from tests.helpers import assert_near, leaf


@pytest.mark.parametrize("wrap", [torch.optim.SGD, torch.optim.Adam])
def test_ends_feasible_with_the_right_multipliers(wrap):
    # min |x - (3, 3, 0)|^2 with x0 <= 1, x2 <= 5 and x1 = 4 has multipliers 4, 0 and -2.
    x, lagrangian = leaf([0.0] * 3), ConstrainedLoss(inequalities=2, equalities=1)
    opt = HiBSA(wrap([x], lr=0.02), lagrangian)
    for _ in range(1500):
        opt.zero_grad()
        loss = (x - torch.tensor([3.0, 3.0, 0.0])).square().sum()
        lagrangian(loss, [x[0] - 1, x[2] - 5], x[1] - 4).backward()
        opt.step()
    assert_near(x, [1, 4, 0], 1e-4)
    assert_near(lagrangian.weights, [4, 0, -2], 1e-3)


def test_bad_input():
    x = leaf([0.0, 0.0])
    with pytest.raises(ValueError, match="expected 1 inequalities, got 2"):
        ConstrainedLoss(1)(x.sum(), x)
    with pytest.raises(ValueError, match="must be a scalar"):
        ConstrainedLoss(2)(x, x)
    with pytest.raises(ValueError, match="at least 1, got 0"):
        ConstrainedLoss()


def train(lagrangian, constraints, steps=600, **options):
    """Minimise (x - 3)^2."""
    x = leaf([0.0])
    opt = HiBSA([x], lagrangian, 0.05, **options)
    for step in range(steps):
        opt.zero_grad()
        lagrangian((x - 3).square().sum(), constraints(x, step)).backward()
        opt.step()
    return x


@pytest.mark.parametrize("rho", [None, "auto"])
@pytest.mark.parametrize(
    "mean",
    [
        lambda values, members: values[members].mean(),
        lambda values, members: (values * members).sum() / members.sum(),
        lambda values, members: ((values + 1) * members).sum().div(members.sum()).square() - 1,
        lambda values, members: [values if members.any() else None],
        lambda values, members: {"bound": values} if members.any() else {},
    ],
)
@pytest.mark.slow
def test_a_constraint_that_cannot_be_evaluated_is_left_out(mean, rho):
    lagrangian = ConstrainedLoss(["bound"])
    x = train(lagrangian, lambda x, step: mean(x - 1, torch.tensor([step != 5])), 1500, rho=rho)
    assert_near(x, [1.0], 1e-4)
    assert lagrangian.is_met()


def test_its_multiplier_rests_meanwhile():
    lagrangian = ConstrainedLoss(2, initial=2.0)
    train(lagrangian, lambda x, step: [x - 1, None], 50)
    assert lagrangian.weights[1] == 2
    assert not lagrangian.is_met(tolerance=100)


@pytest.mark.parametrize("operator", [prox.Box(None, 10.0), prox.Ball(10), lambda v, step: v])
def test_an_inequality_keeps_its_sign_under_any_prox(operator):
    lagrangian = ConstrainedLoss(2)
    x = train(lagrangian, lambda x, step: [x - 5, x - 2], max_prox=operator)
    assert_near(torch.cat([x, lagrangian.weights]), [2.0, 0.0, 2.0], 1e-3)


@pytest.mark.parametrize("rho", [None, "auto"])
def test_a_cap_makes_it_a_penalty_and_the_report_says_so(rho):
    lagrangian = ConstrainedLoss({"tight": 1, "loose": 2}, cap={"tight": 1.0})
    train(lagrangian, lambda x, step: {"loose": x - torch.tensor([5, 6]), "tight": x - 1}, rho=rho)
    expected = {"tight": (1, 1.5, 0), "loose[0]": (0, -2.5, 1), "loose[1]": (0, -3.5, 1)}
    assert list(lagrangian.report()) == [
        f"{name}/{key}" for name in expected for key in ("multiplier", "value", "met")
    ]
    assert list(lagrangian.report().values()) == pytest.approx(sum(expected.values(), ()))
    assert (lagrangian.is_met(), lagrangian.is_met(1.6)) == (False, True)


def test_the_penalty_by_hand():
    values = leaf([2.0, -1.0, -3.0])
    value = ConstrainedLoss(2, 1, initial=[1, 1, -1], penalty=4)(leaf(10.0), values[:2], values[2])
    value.backward()
    assert_near(value, 10 + (2 - 1 + 3) + 2 * (4 + 9))
    assert_near(values.grad, [1 + 8, 1, -1 - 12])


@pytest.mark.slow
def test_the_penalty_settles_a_problem_that_is_not_convex():
    x, lagrangian = leaf([0.0]), ConstrainedLoss(equalities=1, penalty=20.0)
    opt = HiBSA([x], lagrangian, lr=0.01)
    for _ in range(2000):
        opt.step(lambda: lagrangian(-4 * x @ x, equalities=x - 0.5))
    assert_near(torch.cat([x, lagrangian.weights]), [0.5, 4.0], 1e-3)


@pytest.mark.parametrize("rho", [None, "auto"])
@pytest.mark.slow
def test_one_constraint_for_each_sample_reaches_the_kkt_point(rho):
    targets, x, bounds = torch.linspace(0, 3, 12).double(), leaf([0.0] * 12), ConstrainedLoss(12)
    opt = HiBSA([x], bounds, 0.2, rho, recenter=0.2)
    for rows in torch.randperm(12).view(3, 4).repeat(800, 1):
        opt.zero_grad()
        bounds((x - targets)[rows].square().sum(), x[rows] - 1, index=rows).backward()
        opt.step()
    assert_near(x, targets.clamp(max=1), 1e-3)
    assert_near(bounds.weights, 2 * (targets - 1).relu(), 1e-2)


def test_repeated_indices_count_with_their_mean_also_over_micro_batches():
    bounds, values = ConstrainedLoss(1, 3, initial=1.0), leaf([1.0, 3.0, 5.0, 8.0])
    opt = HiBSA([leaf(0.0)], bounds, rho=1.0, gamma=0.0)
    opt.step()
    bounds(leaf(0.0), equalities=values[:3], index=[2, 2, 0]).backward()
    bounds(leaf(0.0), equalities=values[3:], index=[2]).backward()
    opt.step()
    assert bounds.weights.tolist() == [1, 6, 1, 5]
    assert values.grad.tolist() == [1.5, 1.5, 6, 9]


def test_the_work_for_indexed_constraints_follows_the_batch():
    bounds, x, sizes = ConstrainedLoss(10_000), leaf([1.0] * 4), []
    opt = HiBSA([x], bounds, rho="auto")

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            if torch.is_tensor(result) and not (op.is_view or op.__name__.startswith("index_")):
                sizes.append(result.numel())
            return result

    for mode in (contextlib.nullcontext(), Sizes()):
        with mode:
            opt.step(lambda: bounds(x.sum(), x, index=torch.arange(4)))
    assert 0 < max(sizes) <= 16


@pytest.mark.parametrize(
    ("constraint", "rho", "message"),
    [
        (lambda x: x * x + 1, 0.01, "keeps growing"),
        (lambda x: x * x + 1, "auto", "keeps growing"),
        (lambda x: (x - 1 + 0.3 * torch.randn(32)).relu().mean(), "auto", "clamped at zero"),
        (lambda x: x * torch.nan, "auto", "not being enforced"),
        (lambda x: (x - 1) / 1000, 1, "too small"),
        (lambda x: x - 4 + 3 * torch.randn(1), 1, "too large"),
    ],
)
@pytest.mark.slow
def test_warnings(constraint, rho, message):
    x, lagrangian = leaf([0.0]), ConstrainedLoss(["cost"])
    opt = HiBSA(torch.optim.Adam([x], 0.05), lagrangian, rho=rho)
    with pytest.warns(UserWarning, match=f"cost .*{message}") as caught:  # noqa: PT031
        for _ in range(400 if rho == 1 else 1600):
            opt.step(lambda: lagrangian((x - 3).square().sum(), constraint(x)))
    assert len(caught) == 1


def test_a_signed_rate_that_is_often_exactly_zero_is_not_taken_for_clamped():
    x, lagrangian = leaf([0.0]), ConstrainedLoss(1)
    opt = HiBSA(torch.optim.Adam([x], 0.02), lagrangian, rho="auto")
    for _ in range(1600):
        rate = x.sigmoid()
        counted = torch.bernoulli(rate.detach().expand(4)).mean() + (rate - rate.detach())
        opt.zero_grad()
        lagrangian((x - 3).square().sum(), counted - 0.5).backward()
        opt.step()
    assert_near(x.sigmoid(), [0.5], 0.15)


@pytest.mark.host_only
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConstrainedLoss(["a"], ["a"]), "both an inequality and an equality"),
        (lambda: ConstrainedLoss("cost"), "list of names"),
        (lambda: ConstrainedLoss(1, initial=-1), "initial=-1.0 for inequalities"),
        (lambda: ConstrainedLoss(1, initial=3, cap=2), "within the cap"),
        (lambda: ConstrainedLoss(2, cap=[1, 2, 3]), "one number or 2"),
        (lambda: ConstrainedLoss(["a"])(leaf(0.0), {"b": 1.0}), "unknown constraint 'b'"),
        (lambda: ConstrainedLoss(1)(leaf(0.0), {"b": 1.0}), "no names"),
        (lambda: ConstrainedLoss(3)(leaf(0.0), leaf([1.0]), index=[3]), "index 3 is out of range"),
        (lambda: ConstrainedLoss(3)(leaf(0.0), leaf([1.0]), index=[0, 1]), "expected 2"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
