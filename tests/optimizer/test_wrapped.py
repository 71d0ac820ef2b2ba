from functools import partial

import pytest
import torch
from torch import optim

from hibsa_torch import HiBSA, prox
from tests.helpers import (
    assert_near,
    assert_same_run,
    batches,
    leaf,
    plain_loop,
    robust_setup,
    through_disk,
)

KINDS = [partial(optim.AdamW, fused=True), optim.RMSprop, partial(optim.SGD, momentum=0.9)]


@pytest.mark.parametrize("kind", KINDS)
def test_equals_the_optimizer_alone_at_the_damped_rate(kind):
    ours, theirs, y = leaf([1.0, 2.0]), leaf([1.0, 2.0]), leaf(0.0)
    inner, alone = kind([ours], lr=0.1), kind([theirs], lr=0.1 / 1.5)
    opt = HiBSA(inner, [y], beta=5.0)
    for _ in range(5):
        opt.step(lambda: (ours**4).sum() + y)
        alone.zero_grad()
        (theirs**4).sum().backward()
        alone.step()
    assert_near(ours, theirs)
    assert inner.param_groups[0]["lr"] == 0.1
    assert through_disk(inner.state_dict())["state"].keys() == {0}


def test_beta_damps_an_lr_that_is_a_tensor():
    x, lr = leaf(1.0), torch.tensor(0.5)
    HiBSA(optim.SGD([x], lr), [y := leaf(0.0)], beta=2.0).step(lambda: x + y)
    assert (x.item(), lr.item()) == (0.75, 0.5)


def test_its_groups_are_blocks_and_it_takes_new_ones():
    a, b, y = leaf(1.0), leaf(1.0), leaf(1.0)
    opt = HiBSA(optim.SGD([a], lr=0.5), [y])
    opt.add_param_group({"params": [b]})
    opt.step(lambda: a * b * y)
    assert (a.item(), b.item()) == (0.5, 0.75)


@pytest.mark.parametrize("kind", [*KINDS, optim.SGD])
def test_resume_under_a_scheduler(kind):
    def start():
        run = robust_setup(wrap=kind)
        cycles = kind is not optim.SGD
        return run, optim.lr_scheduler.OneCycleLR(run[2], [0.01, 0.1], 9, cycle_momentum=cycles)

    def go(run, scheduler, data):
        for batch in data:
            plain_loop(*run, [batch])
            scheduler.step()
        return run

    (first, scheduler), (second, resumed) = start(), start()
    go(first, scheduler, batches(8)[:4])
    for source, target in ((first[0], second[0]), (first[2], second[2]), (scheduler, resumed)):
        target.load_state_dict(through_disk(source.state_dict()))
    assert_same_run(go(second, resumed, batches(8)[4:]), go(*start(), batches(8)))


@pytest.mark.parametrize(
    ("kind", "operator", "expected"),
    [
        (optim.Adam, prox.Box(0, 1), [1.0, 0.5]),
        (optim.SGD, prox.L1(1.0), [2.0, 0.0]),
        (KINDS[2], prox.Simplex(3.0), [2.75, 0.25]),
    ],
)
def test_allowed_proxes_have_the_right_fixed_point(kind, operator, expected):
    x, y = leaf([0.0, 0.0]), leaf(0.0)
    opt = HiBSA(kind([x], lr=0.05), [y], min_prox=operator)
    for _ in range(500):
        opt.step(lambda: (x - torch.tensor([3.0, 0.5])).square().sum() / 2 + y)
    assert_near(x, expected, 1e-6)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (optim.Adam, {"min_prox": prox.Ball(1)}, "wrong fixed points"),
        (KINDS[2], {"min_prox": prox.L1(1)}, "wrong fixed points"),
        (optim.LBFGS, {}, "LBFGS cannot"),
        (optim.Adam, {"lr": 0.3}, "lr=0.3 contradicts"),
        (partial(optim.Adam, maximize=True), {}, "maximize=True"),
    ],
)
def test_refusals_leave_it_as_it_was(kind, options, message):
    inner = kind([leaf([1.0])])
    keys = set(inner.param_groups[0])
    with pytest.raises(ValueError, match=message):
        HiBSA(inner, [leaf(0.0)], **options)
    assert set(inner.param_groups[0]) == keys


def test_it_cannot_serve_twice_with_the_first_ones_options():
    inner = optim.Adam([leaf(1.0)])
    HiBSA(inner, [leaf(0.0)], beta=1.0)
    with pytest.raises(ValueError, match="already serves"):
        HiBSA(inner, [leaf(0.0)], beta=2.0)
