"""Outliers and a model that stands still do no lasting harm, and `is_met` is about the present."""

import pytest
import torch

from hibsa_torch import ConstrainedLoss, HiBSA, attach
from tests.helpers import assert_near, leaf


@pytest.mark.parametrize("when", [0, 1, 2, 20, 330])
@pytest.mark.parametrize("where", ["constraint", "slack", "loss"])
@pytest.mark.slow
def test_one_outlier_is_soon_forgotten(where, when):
    torch.manual_seed(0)
    x, lagrangian = leaf([2.0, 2.0]), ConstrainedLoss(2)
    opt = HiBSA(torch.optim.Adam([x], 0.02), lagrangian)
    for step in range(700):
        spike = 1e6 * (step == when) * torch.eye(2)[0]
        loss = (x - 3 - spike * (where == "loss")).square().sum()
        values = (x - 1 + 0.02 * torch.randn(2)) * (1 + spike * (where == "constraint"))
        opt.zero_grad()
        lagrangian(loss, values - spike * (where == "slack")).backward()
        torch.nn.utils.clip_grad_norm_([x], 5.0)
        opt.step()
    assert_near(x, [1, 1], 0.06)
    assert_near(lagrangian.center, [4, 4], 0.6)


def test_rare_events_that_recur_are_no_outliers():
    x, lagrangian = leaf([0.0]), ConstrainedLoss(1)
    opt, path = HiBSA([x], lagrangian, 0.01), []
    for step in range(2000):
        cost = 15 * x.item() * (step % 15 == 14)
        opt.step(lambda cost=cost: lagrangian((x - 3).square().sum(), x, measured=cost - 1))
        path.append(x.item())
    assert sum(path[-500:]) / 500 < 1.3


@pytest.mark.parametrize("how", ["zero lr", "tensor lr", "warm-up", "frozen"])
@pytest.mark.parametrize("attached", [False, True])
def test_a_model_that_cannot_move_winds_nothing_up(how, attached):
    x, other, lagrangian = leaf([3.0]), leaf([0.0]), ConstrainedLoss(1)
    sgd = torch.optim.SGD([x, other], torch.tensor(0.02) if how == "tensor lr" else 0.02)
    opt = sgd if attached and attach(sgd, lagrangian) else HiBSA(sgd, lagrangian)
    group, lowest = sgd.param_groups[0], 3.0
    for step in range(800):
        rests = 20 <= step < 400
        if how == "frozen":
            x.requires_grad_(not rests)
        elif how == "warm-up":
            group["lr"] = 0.02 * min(1, 1e-6 * 1.035**step)
        else:
            group["lr"] = group["lr"] * 0 + 0.02 * (not rests)
        opt.zero_grad()
        lagrangian((x - 4).square().sum() + other @ other, x - 1).backward()
        opt.step()
        lowest = min(lowest, x.item())
    assert lowest > 0.7
    assert_near(x, [1], 0.1)


def test_a_scheduler_on_a_placeholder_rate_keeps_the_full_pace():
    ends = []
    for base in (0.05, 1000.0):
        x, lagrangian = leaf([0.0]), ConstrainedLoss(1)
        sgd = torch.optim.SGD([x], base)
        opt = HiBSA(sgd, lagrangian)
        scheduler = torch.optim.lr_scheduler.LambdaLR(sgd, lambda _, base=base: 0.05 / base)
        for _ in range(100):
            opt.step(lambda x=x, loss=lagrangian: loss((x - 3).square().sum(), x - 1))
            scheduler.step()
        ends.append(lagrangian.weights)
    assert_near(*ends, 0.05)


@pytest.mark.filterwarnings("ignore:the constraint")
@pytest.mark.parametrize("rho", ["auto", 1e-3])
@pytest.mark.parametrize(
    "past",
    [[1e6], [1e6] * 50, [-1e3] * 100, [1e4 * 0.7**k for k in range(20)], [8] * 30 + [-1e9]],
    ids=["first", "long", "slack", "falling", "outlier"],
)
def test_a_plain_violation_is_never_met(past, rho):
    x, lagrangian = leaf([0.0]), ConstrainedLoss(1)
    opt = HiBSA([x], lagrangian, 0.0, rho)
    for step, value in enumerate(past + [8] * 150):
        opt.step(lambda value=value: lagrangian(x @ x + 1, x + value))
        assert step < len(past) or not lagrangian.is_met(), step


def test_noise_about_the_bound_is_met():
    torch.manual_seed(0)
    x, lagrangian = leaf([0.0]), ConstrainedLoss(0, 200)
    opt = HiBSA([x], lagrangian, 0.0)
    for _ in range(100):
        opt.step(lambda: lagrangian(x @ x, equalities=x + torch.randn(200)))
    assert sum(v for name, v in lagrangian.report().items() if name.endswith("met")) >= 180
