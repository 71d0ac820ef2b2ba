"""An optimizer as the max side, and mistakes with a plain y."""

import copy
from functools import partial

import pytest
import torch
from torch import optim

from hibsa_torch import HiBSA, RobustLoss, prox
from tests.helpers import assert_near, leaf, through_disk

KINDS = [
    partial(optim.SGD, lr=0.05, momentum=0.5),
    partial(optim.Adam, lr=0.05),
    partial(optim.AdamW, lr=0.05, maximize=True),
    partial(optim.RMSprop, lr=0.01),
    partial(optim.Adadelta, lr=1.0),
]


def f(x, y):
    return (x * x + x * y - 0.3 * y * y).sum()


def game(kind, **options):
    x, y = leaf([1.0, -2.0]), leaf([0.5, 0.25])
    return x, y, HiBSA(optim.Adam([x], 0.03), kind([y]), **options)


def play(x, y, opt, steps, closure=False):
    for _ in range(steps):
        opt.zero_grad()
        opt.step((lambda: f(x, y)) if closure else f(x, y).backward())
    return torch.cat([x, y]).detach()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("closure", [False, True])
def test_it_equals_the_two_bare_optimizers_across_a_save_and_load(kind, closure):
    x, y = leaf([1.0, -2.0]), leaf([0.5, 0.25])
    down, up = optim.Adam([x], 0.03), kind([y], maximize=True)
    for _ in range(10):
        x.grad, y.grad = torch.autograd.grad(f(x, y), (x, y))
        down.step()
        y.grad = torch.autograd.grad(f(x, y), y)[0] if closure else y.grad
        up.step()
    first, second = game(kind), game(kind)
    play(*first, 5, closure)
    second[2].load_state_dict(through_disk(first[2].state_dict()))
    second[0].data, second[1].data = first[0].data.clone(), first[1].data.clone()
    assert_near(play(*second, 5, closure), torch.cat([x, y]), 0)


def test_sgd_with_a_pull_is_the_papers_step_and_a_copy_keeps_the_centre():
    options = {"gamma": lambda r: 1 / r, "recenter": 0.1, "max_prox": prox.Ball(0.4)}
    wrapped, plain = game(partial(optim.SGD, lr=0.2), **options), game(list, rho=0.2, **options)
    assert_near(play(*wrapped, 5), play(*plain, 5))
    wrapped[2].load_state_dict(through_disk(wrapped[2].state_dict()))
    assert_near(play(*copy.deepcopy(wrapped), 5), play(*plain, 5))


def test_the_pull_keeps_its_fixed_point_under_adam():
    x, y = leaf(0.0), leaf(0.0)
    opt = HiBSA([x], optim.Adam([y], 0.02), gamma=4.0)
    for _ in range(400):
        opt.step(lambda: x + 2 * y)
    assert_near(y, 0.5, 1e-6)


def test_a_scaler_skips_both_sides_and_a_scheduler_reaches_both():
    x, y = leaf([1.0], torch.float32), leaf([1.0], torch.float32)
    opt = HiBSA(optim.Adam([x], 0.1, fused=True), optim.SGD([y], 0.5))
    scaler, schedule = torch.amp.GradScaler("cpu"), optim.lr_scheduler.ExponentialLR(opt, 0.5)
    for slope in (torch.inf, 1.0):
        opt.zero_grad()
        scaler.scale(x + slope * y).backward()
        scaler.step(opt)
        scaler.update()
    schedule.step()
    assert_near(torch.cat([x, y]), [0.9, 1.5], 1e-6)
    assert [(g["lr"], g["maximize"]) for g in opt.param_groups] == [(0.05, False), (0.25, True)]


def test_a_loss_module_beside_it_and_refusals():
    x, y, robust = leaf([1.0, 2.0]), leaf([0.0]), RobustLoss(2)
    opt = HiBSA([x], [optim.SGD([y], 1.0), robust], rho="auto")
    opt.step(lambda: robust(x**2) + y.sum())
    assert y.item() == 1
    with pytest.raises(ValueError, match="rho=0.5 contradicts"):
        game(optim.Adam, rho=0.5)
    with pytest.raises(ValueError, match="cannot be the max side"):
        game(optim.LBFGS)
    with pytest.raises(ValueError, match="on both sides"):
        HiBSA([x], optim.Adam([x]))


def loop(prepare, steps, slope=1.0, **options):
    x, y = leaf(0.0), leaf([0.0] * 20)
    opt = HiBSA([x], [y], 0.0, 0.1, max_prox=prox.Box(-1, 1), **options)
    for _ in range(steps):
        with torch.no_grad():
            used = prepare(y)
        opt.step(lambda used=used: x + slope * used.sum())


@pytest.mark.parametrize(
    ("prepare", "steps", "slope", "message"),
    [
        (torch.zeros_like, 500, 1, "no gradient in 500 steps"),
        (lambda y: (y.data.zero_(), y)[1], 15, 1, "reset before every step"),
        (torch.Tensor.zero_, 15, 1, "reset before every step"),
        (lambda y: y.uniform_(-1, 1), 15, 1, "reset before every step"),
        (lambda y: y, 35, 0.01, "gamma=0"),
    ],
)
def test_a_y_that_cannot_work_gets_one_warning(prepare, steps, slope, message):
    with pytest.warns(UserWarning, match=message) as told:
        loop(prepare, steps, slope)
    assert len(told) == 1


def test_correct_loops_get_none():
    loop(lambda y: y.clamp_(-0.5, 0.5), 40)
    loop(lambda y: y, 40, 0.01, gamma=0.0)


@pytest.mark.parametrize("closure", [False, True])
def test_a_y_of_another_shape_is_refused_before_anything_moves(closure):
    x, y, opt = game(list)
    before = play(x, y, opt, 1)[:2]
    y.data = y.data[:1]
    with pytest.raises(ValueError, match=r"had the shape \(2,\) and now has \(1,\)"):
        play(x, y, opt, 1, closure)
    assert_near(x, before, 0)
