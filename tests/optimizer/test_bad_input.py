import math

import pytest
import torch

from hibsa_torch import HiBSA, RobustLoss, prox
from tests.helpers import assert_near, leaf


@pytest.fixture
def xy():
    return leaf([1.0, 2.0]), leaf([0.5, 0.5])


def assert_untouched(opt, x, y):
    assert (x.tolist(), y.tolist(), opt.iteration) == ([1.0, 2.0], [0.5, 0.5], 0)


@pytest.mark.parametrize("name", ["lr", "rho", "beta", "gamma", "recenter", "inner_steps"])
@pytest.mark.parametrize("value", [-1.0, math.nan, math.inf])
def test_bad_option(xy, name, value):
    with pytest.raises(ValueError, match=f"{name} .* got {value}"):
        HiBSA(xy[:1], xy[1:], **{name: value})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x, y: HiBSA([x, y], [y]), "on both sides"),
        (lambda x, y: HiBSA([x, x], [y]), "more than once"),
        (lambda x, y: HiBSA([], [y]), "min_params is empty"),
        (lambda x, y: HiBSA([x], [{"params": []}]), "max_params is empty"),
        (lambda x, y: HiBSA([x], RobustLoss(2).parameters()), "pass the module itself"),
        (lambda x, y: HiBSA(RobustLoss(2), [y]), "belongs on the max side"),
        (lambda x, y: HiBSA(x, [y]), "iterable of tensors"),
        (lambda x, y: HiBSA([x], [y / 2]), "not a leaf"),
        (lambda x, y: HiBSA([x], [y], max_prox=prox.CappedSimplex(0.1)), "empty"),
        (lambda x, y: HiBSA([x], [y], max_prox=prox.Simplex), "max_prox must be a callable"),
        (lambda x, y: HiBSA([{"params": x, "gamma": 1}], [y]), "no option of a min group"),
        (lambda x, y: HiBSA([{"params": x, "momentum": 0.9}], [y]), "momentum=0.9"),
        (lambda x, y: HiBSA([x], [y], nonfinite="ignore"), "got 'ignore'"),
    ],
)
def test_bad_construction(xy, build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(*xy)


def test_a_bad_new_group_is_not_added(xy):
    opt = HiBSA(xy[:1], xy[1:])
    with pytest.raises(ValueError, match="both sides"):
        opt.add_param_group({"params": xy[0], "maximize": True})
    assert len(opt.param_groups) == 2


def test_bad_schedule_value(xy):
    x, y = xy
    opt = HiBSA([x], [y], gamma=lambda r: 1.0 if r == 1 else math.nan)
    opt.step(lambda: x @ y)
    before = torch.cat([x, y])
    with pytest.raises(ValueError, match="gamma at iteration 2 .* got nan"):
        opt.step(lambda: x @ y)
    assert_near(torch.cat([x, y]), before, 0)


@pytest.mark.parametrize(
    ("loss", "message"),
    [(lambda x, y: x * y, r"scalar loss, got shape \(2,\)"), (lambda x, y: None, "got None")],
)
def test_bad_closure(xy, loss, message):
    opt = HiBSA(xy[:1], xy[1:])
    with pytest.raises(ValueError, match=message):
        opt.step(lambda: loss(*xy))
    assert_untouched(opt, *xy)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_prox": lambda v, step: v.sum()}, "prox must return"), ({"inner_steps": 2}, "closure")],
)
def test_a_failing_max_side_leaves_x_alone(xy, options, message):
    opt = HiBSA(xy[:1], xy[1:], **options)
    (xy[0] @ xy[1]).backward()
    with pytest.raises(ValueError, match=message):
        opt.step()
    assert_untouched(opt, *xy)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: HiBSA([leaf([1.0] * 3)], [leaf([1.0] * 2)]).state_dict(), "another model"),
        (lambda: HiBSA([leaf([1.0] * 2)], RobustLoss(2)).state_dict(), "kind RobustLoss"),
        (
            lambda: HiBSA(torch.optim.Adam([leaf([1.0] * 2)]), [leaf([1.0] * 2)]).state_dict(),
            "Adam",
        ),
        (lambda: torch.optim.SGD([leaf(1.0)]).state_dict(), "not a HiBSA state dict"),
        (lambda: HiBSA([leaf(1.0)], [leaf(1.0)]).state_dict() | {"format_version": 2}, "version 2"),
    ],
)
def test_foreign_checkpoint(xy, other, message):
    opt = HiBSA(xy[:1], xy[1:], lr=0.5)
    before = opt.state_dict()
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(other())
    assert opt.state_dict() == before


def test_nonfinite_gradient_propagates_by_default(xy):
    x, y = xy
    HiBSA([x], [y]).step(lambda: x @ y * math.nan)
    assert x.isnan().all()


@pytest.mark.parametrize("policy", ["raise", "skip"])
@pytest.mark.parametrize("wrap", [list, torch.optim.Adam])
@pytest.mark.parametrize("with_closure", [False, True])
def test_nonfinite_gradient_in_y_is_stopped_before_x_keeps_its_step(xy, policy, wrap, with_closure):
    x, y = xy
    opt = HiBSA(wrap([x]), [y], nonfinite=policy)

    def closure():
        (x.sum() + (y - 0.5).sqrt().sum()).backward()

    closure()
    if policy == "raise":
        with pytest.raises(FloatingPointError, match="max parameter 0 .* iteration 1"):
            opt.step(closure if with_closure else None)
    else:
        opt.step(closure if with_closure else None)
        assert opt.skipped == 1
    assert_untouched(opt, x, y)
    assert not opt.state
