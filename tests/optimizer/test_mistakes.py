"""Loops in which y cannot move are refused early, and correct loops are not."""

import copy

import pytest
import torch
from torch import optim
from torch.optim import lr_scheduler, swa_utils

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach
from tests.helpers import leaf

pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")

KINDS = [RobustLoss, ConstrainedLoss]


def loss_of(module, x):
    inner = getattr(module, "_orig_mod", module)
    return module(x**2) if isinstance(inner, RobustLoss) else module(x @ x, x - 1)


def train(module, x, opt, steps=6, after_step=lambda: None):
    for _ in range(steps):
        opt.zero_grad()
        loss_of(module, x).backward()
        opt.step()
        after_step()


def refused(cause):
    return pytest.raises(RuntimeError, match=f"cannot move.*{cause}")


@pytest.fixture
def x():
    return leaf([1.0, 2.0], torch.float32)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("compiled", [False, True])
def test_a_loss_in_no_optimizer(kind, compiled, x):
    module = torch.compile(kind(2), backend="aot_eager") if compiled else kind(2)
    train(module, x, optim.SGD([x]), steps=8)  # a short trial is let through
    with refused("in no HiBSA"):
        train(module, x, optim.SGD([x]))


@pytest.mark.parametrize("training", [True, False])
def test_a_single_group_has_no_weight_to_move(training):
    x, robust = leaf([1.0], torch.float32), RobustLoss(1).train(training)
    opt = optim.SGD([x], lr=0.05)
    train(robust, x, opt if training else HiBSA(opt, robust), steps=30)
    assert x.item() == pytest.approx(0.9**30, rel=1e-5)


@pytest.mark.parametrize("instead", [lambda m: [m.weights], RobustLoss.buffers, copy.deepcopy])
def test_something_else_than_the_module(instead, x):
    robust = RobustLoss(2)
    with refused("Pass the module itself"):
        train(robust, x, HiBSA([x], instead(robust)), steps=12)


def test_a_parent_of_the_module_is_refused(x):
    parent = torch.nn.Module()
    parent.robust = RobustLoss(2)
    with pytest.raises(TypeError, match="RobustLoss or ConstrainedLoss itself"):
        HiBSA([x], parent)


@pytest.mark.parametrize("given", [torch.compile, lambda m: [{"params": [m]}]])
def test_other_ways_to_give_the_module(given, x):
    robust = RobustLoss(2)
    train(robust, x, HiBSA([x], given(robust)))
    assert robust.weights[1] > 0.5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("clone", [lambda run: run, copy.deepcopy])
def test_the_inner_optimizer_is_stepped(kind, clone, x):
    module, inner = kind(2), optim.Adam([x])
    module, x, inner, _ = clone((module, x, inner, HiBSA(inner, module)))
    with refused("inner Adam"):
        train(module, x, inner, steps=1)
    assert x.tolist() == [1, 2]


def test_the_inner_optimizer_is_stepped_with_y_as_a_tensor(x):
    inner, y = optim.Adam([x]), leaf([1.0, 1.0], torch.float32)
    HiBSA(inner, [y])
    x.sum().backward()
    inner.step()  # a warm-up without y is fine
    (x @ y).backward()
    with refused("inner Adam is being stepped"):
        inner.step()


def test_an_older_optimizer_is_stepped(x):
    robust = RobustLoss(2)
    unused = HiBSA([x], robust)
    with refused("without a step of its HiBSA"):
        train(robust, x, optim.SGD([x]))
    assert unused.iteration == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("compiled", [False, True])
def test_eval_mode(kind, compiled, x):
    module = kind(2).eval()
    called = torch.compile(module, backend="aot_eager", fullgraph=True) if compiled else module
    with refused("eval mode"):
        train(called, x, HiBSA([x], module), steps=2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_correct_loop_with_accumulation_evaluation_and_a_second_optimizer(kind, x):
    module, other = kind(2), leaf(1.0)
    opt, second = HiBSA(optim.SGD([x]), module), optim.SGD([other])
    for _ in range(3):
        torch.autograd.grad(loss_of(module.eval(), x), x)  # as for an adversarial example
        opt.zero_grad()
        for _ in range(300):
            (loss_of(module.train(), x) / 300 + other).backward()
            second.step()
        opt.step()
    for _ in range(6):
        x.detach().mul_(0.9)
        opt.stationarity_gap(lambda: loss_of(module, x))
    assert opt.iteration == 3


def by_hand(opt):
    for group in opt.param_groups:
        group["lr"] = 0.002
    return lr_scheduler.ExponentialLR(opt, 1.0)


def rhos(opt, module, x, scheduler, steps=6):
    found = []
    for _ in range(steps):
        opt.zero_grad()
        loss_of(module, x).backward()
        opt.step()
        found.append(opt.param_groups[1]["lr"])
        scheduler.step()
    return found


@pytest.mark.parametrize(
    "schedule",
    [
        lambda opt: lr_scheduler.OneCycleLR(opt, 0.01, 20),
        lambda opt: lr_scheduler.CyclicLR(opt, 0.001, 0.01),
        lambda opt: lr_scheduler.CyclicLR(opt, 0.002, 0.01),
        lambda opt: swa_utils.SWALR(opt, 0.05),
        by_hand,
    ],
)
def test_a_scheduler_that_writes_the_models_rate_leaves_rho_alone(schedule, x):
    def build():
        module = ConstrainedLoss(2)
        opt = HiBSA(optim.Adam([x]), module, rho=0.7)
        return opt, module, x, schedule(opt)

    first, resumed = build(), build()
    assert rhos(*first) == [0.7] * 6
    resumed[0].load_state_dict(first[0].state_dict())
    resumed[3].load_state_dict(first[3].state_dict())
    assert rhos(*resumed) == [0.7] * 6


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (lambda opt: lr_scheduler.CyclicLR(opt, [0.001, 1.0], [0.01, 3.0], 2), [1, 2, 3]),
        (lambda opt: lr_scheduler.CosineAnnealingLR(opt, 2), [1, 0.5, 0]),
        (lambda opt: lr_scheduler.LambdaLR(opt, lambda step: step / 5), [0, 0.2, 0.4]),
    ],
)
def test_a_scheduler_with_a_value_or_factor_for_rho_moves_it(schedule, expected, x):
    module = ConstrainedLoss(2)
    opt = HiBSA(optim.Adam([x]), module, rho=1.0)
    assert rhos(opt, module, x, schedule(opt), 3) == pytest.approx(expected)


def test_equal_rates_may_be_scaled_together_by_hand(x):
    robust = RobustLoss(2)
    opt = HiBSA([x], robust, lr=0.01, rho=0.01)

    def decay():
        for group in opt.param_groups:
            group["lr"] *= 0.5

    train(robust, x, opt, steps=3, after_step=decay)
    assert opt.param_groups[1]["lr"] == 0.01 / 8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("by_backward", [False, True])
@pytest.mark.parametrize("driven", [False, True])
def test_an_attack_through_the_loss_is_no_training(kind, by_backward, driven, x):
    model, module = torch.nn.Linear(2, 2), kind(2)
    opt = HiBSA(model.parameters(), module) if driven else None
    for _ in range(10):
        loss = loss_of(module, model(x))
        x.grad = None if by_backward else torch.autograd.grad(loss, x)[0]
        if by_backward:
            loss.backward()
        x.detach().add_(x.grad.sign())
    assert x.abs().max() > 5
    del opt


@pytest.mark.host_only
@pytest.mark.filterwarnings("ignore:Full backward hook")
@pytest.mark.parametrize("attached", [False, True])
def test_opacus_is_refused_before_the_model_moves(attached):
    opacus = pytest.importorskip("opacus")
    model, robust = opacus.GradSampleModule(torch.nn.Linear(2, 2)), RobustLoss(2)
    opt, before = optim.SGD(model.parameters(), 0.1), copy.deepcopy(model.state_dict())
    opt = (attach(opt, robust), opt)[1] if attached else HiBSA(opt, robust)
    robust(model(torch.ones(2, 2)).sum(1)).backward()
    with pytest.raises(RuntimeError, match="privacy"):
        opt.step()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
