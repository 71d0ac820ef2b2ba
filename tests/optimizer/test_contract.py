"""What users expect of any torch optimizer."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from hibsa_torch import HiBSA, prox, schedules
from tests.helpers import assert_near, leaf, through_disk

DTYPES = [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64]


def game(dtype=torch.float64, device=None, wrap=list, **options):
    x, y = leaf([1.0, -2.0], dtype, device), leaf([0.5, 0.25], dtype, device)
    defaults = {"lr": 0.1 if wrap is list else None, "rho": 0.2, "recenter": 0.1}
    options = defaults | options
    if WRAPS_Y:
        options.setdefault("gamma", schedules.PowerLaw(1, -0.25))
    return HiBSA(wrap([x]), torch.optim.SGD([y], options["rho"]) if WRAPS_Y else [y], **options)


WRAPS_Y = False


@pytest.fixture(autouse=True, params=["plain y", "wrapped y"])
def _either_max_side(request, monkeypatch):
    monkeypatch.setitem(globals(), "WRAPS_Y", request.param == "wrapped y")


def objective(opt):
    x, y = (group["params"][0] for group in opt.param_groups[:2])
    return (x * x.conj() + x * y.conj()).real.sum()


def run(opt, steps):
    for _ in range(steps):
        opt.step(lambda: objective(opt))
    return torch.cat([group["params"][0].detach() for group in opt.param_groups])


def test_all_ways_to_call_step():
    first, second = game(), game()
    for opt, call in ((first, first.step), (second, lambda: second.step(None))):
        objective(opt).backward()
        assert call() is None
    assert first.step(lambda: objective(first)) == second.step(closure=lambda: objective(second))
    assert first.iteration == 2


@pytest.mark.parametrize("calls_backward", [False, True])
def test_stale_gradients_do_not_matter(calls_backward):
    opt = game()
    for group in opt.param_groups:
        group["params"][0].grad = torch.full((2,), 99.0).double()
    opt.step(lambda: objective(opt).backward() if calls_backward else objective(opt))
    assert_near(run(opt, 0), run(game(), 1), 0)


def test_closure_calls_and_what_each_sees():
    a, b, y, seen = leaf(1.0), leaf(1.0), leaf(1.0), []

    def closure():
        seen.append((a.item(), b.item()))
        return a * b * y

    HiBSA([{"params": a}, {"params": b}], [y], lr=0.5).step(closure)
    assert seen == [(1, 1), (0.5, 1), (0.5, 0.75)]


def test_a_block_is_differentiated_alone():
    a, b, y, passes = leaf(1.0), leaf(1.0), leaf(1.0), []
    b.register_hook(passes.append)
    HiBSA([{"params": a}, {"params": b}], [y]).step(lambda: a * b * y)
    assert len(passes) == 1


def test_scheduler_moves_both_rates_only_when_stepped():
    opt = game(beta=2.0)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)
    run(opt, 3)
    assert [group["lr"] for group in opt.param_groups] == [0.1, 0.2]
    scheduler.step()
    assert_near(run(opt, 1)[:2], run(_with_rates(game(beta=2.0), 3, 0.05, 0.1), 1)[:2])


def _with_rates(opt, after, lr, rho):
    run(opt, after)
    opt.param_groups[0]["lr"], opt.param_groups[1]["lr"] = lr, rho
    return opt


def test_a_value_written_into_a_group_replaces_its_schedule():
    opt = game()
    opt.param_groups[1]["gamma"] = 0.3
    assert_near(run(opt, 4), run(game(gamma=0.3), 4), 0)
    opt.param_groups[1]["gamma"] = lambda r: 1 / r
    run(opt, 2)
    assert opt.param_groups[1]["gamma"] == 1 / 6


def test_zero_rates_and_weights_divide_nothing():
    assert_near(run(game(lr=0.0, rho=0.0, gamma=0.0), 2), run(game(), 0), 0)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("wrap", [list, lambda x: torch.optim.SGD(x, 0.05, momentum=0.5)])
def test_resume_is_exact(dtype, wrap, device):
    options = {"beta": lambda r: r / 10, "max_prox": lambda v, step: v / (1 + step), "wrap": wrap}
    whole, first, second = (game(dtype, device, **options) for _ in range(3))
    run(first, 5)
    second.load_state_dict(through_disk(first.state_dict()))
    for source, target in zip(first.param_groups, second.param_groups, strict=True):
        target["params"][0].data.copy_(source["params"][0])
    result = run(second, 5)
    assert torch.equal(result, run(whole, 10))
    assert (result.dtype, result.device.type) == (dtype, device.type)
    assert_near(result, run(game(**options), 10), 8 * torch.finfo(dtype).eps)


def test_loading_restores_options_and_built_in_schedules():
    saved, fresh = game(beta=0.7, gamma=schedules.PowerLaw(2, -0.5)), game(lr=9.0, recenter=0.0)
    fresh.load_state_dict(through_disk(saved.state_dict()))
    assert_near(run(fresh, 3), run(saved, 3), 0)


def test_loading_refuses_a_missing_custom_schedule():
    with pytest.raises(ValueError, match="gamma function of your own"):
        game().load_state_dict(game(gamma=lambda r: 1.0).state_dict())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda opt: pickle.loads(pickle.dumps(opt))])
@pytest.mark.parametrize("wrap", [list, torch.optim.Adam])
def test_a_copy_works_and_is_separate(clone, wrap):
    opt = game(wrap=wrap, beta=schedules.PowerLaw(1, 1), max_prox=prox.Simplex())
    before = run(opt, 2)
    later = run(clone(opt), 3)
    assert_near(run(opt, 0), before, 0)
    assert_near(run(opt, 3), later, 0)


def test_complex_equals_its_real_view(device):
    start = torch.randn(2, 3, dtype=torch.complex128, device=device)
    ends = []
    for view in (lambda z: z, lambda z: torch.view_as_real(z).flatten()):
        x, y = (view(z).clone().requires_grad_() for z in start)
        opt = HiBSA(
            [x], [y], 0.1, 0.3, recenter=0.2, min_prox=prox.Ball(1), max_prox=prox.GroupL2(0.1)
        )
        run(opt, 9)
        ends.append(torch.cat([x, y]).detach())
    assert_near(torch.view_as_real(ends[0]).flatten(), ends[1])


def test_half_precision_y_keeps_small_steps_and_user_edits(device):
    x, y = leaf([0.0], torch.bfloat16, device), leaf([1.0], torch.bfloat16, device)
    opt = HiBSA([x], [y], rho=1e-3, gamma=0.0)
    for _ in range(250):
        opt.step(lambda: (x + y).sum())
    assert y.item() == 1.25
    y.data.fill_(8)
    opt.step(lambda: (x + y).sum())
    assert y.item() == 8


@pytest.mark.parametrize("min_prox", [None, prox.L1(0.1)])
def test_sparse_gradients_equal_dense_ones(min_prox):
    ends = []
    for sparse in (False, True):
        torch.manual_seed(0)
        x, y = nn.Embedding(5, 2, sparse=sparse), nn.Embedding(5, 2, sparse=sparse)
        opt = HiBSA(x.parameters(), y.parameters(), 0.1, 0.1, min_prox=min_prox, nonfinite="raise")
        ids = torch.tensor([1, 3, 1])
        opt.step(lambda x=x, y=y, ids=ids: (x(ids) * y(ids)).sum())
        ends.append(torch.cat([x.weight, y.weight]))
    assert_near(*ends, 1e-6)


def test_named_frozen_and_unused_parameters():
    model, y, unused = nn.Linear(2, 1), leaf([1.0], torch.float32), leaf([3.0], torch.float32)
    frozen = model.bias.requires_grad_(False).clone()
    opt = HiBSA(model.named_parameters(), [y, unused])
    opt.step(lambda: model(torch.ones(2)) @ y)
    assert opt.param_groups[0]["param_names"] == ["weight", "bias"]
    assert (model.bias, unused.item()) == (frozen, 3.0)


def test_added_groups_join_at_the_current_iteration():
    opt, u, v = game(beta=lambda r: float(r)), leaf(1.0), leaf(1.0)
    run(opt, 3)
    opt.add_param_group({"params": [u], "lr": 0.25})
    opt.add_param_group({"params": [v], "maximize": True, "rho": 1.0, "gamma": 1.0})
    opt.step(lambda: objective(opt) + u * v)
    assert_near(torch.stack([u, v]), [0.875, 0.9375])


def test_hooks_see_and_change_the_whole_state_dict():
    opt, events = game(wrap=torch.optim.Adam), []
    opt.register_step_pre_hook(lambda o, *_: events.append(("before", o.iteration)))
    opt.register_step_post_hook(lambda o, *_: events.append(("after", o.iteration)))
    opt.register_state_dict_pre_hook(lambda o: events.append("saving"))
    opt.register_state_dict_post_hook(lambda o, state: {"inside": through_disk(state)})
    opt.register_load_state_dict_pre_hook(lambda o, state: state["inside"])
    opt.register_load_state_dict_post_hook(lambda o: events.append(("loaded", o.iteration)))
    saved = opt.state_dict()
    run(opt, 1)
    opt.load_state_dict(saved)
    assert events == ["saving", ("before", 0), ("after", 1), ("loaded", 0)]


@pytest.mark.parametrize(
    "register",
    [
        HiBSA.register_step_pre_hook,
        HiBSA.register_step_post_hook,
        lambda _, hook: register_optimizer_step_pre_hook(hook),
        lambda _, hook: register_optimizer_step_post_hook(hook),
    ],
)
def test_each_kind_of_step_hook_runs_alone_and_while_it_is_registered(register):
    opt, callers = game(), []
    run(opt, 1)
    with register(opt, lambda caller, *_: callers.append(caller)):
        run(opt, 1)
    run(opt, 1)
    assert [caller for caller in callers if isinstance(caller, HiBSA)] == [opt]


def test_the_profiler_sees_a_step():
    with torch.autograd.profiler.profile() as profile:
        run(game(), 1)
    assert "Optimizer.step#HiBSA.step" in [event.name for event in profile.function_events]


@pytest.mark.parametrize(("wrap", "lr"), [(list, 0.01), (torch.optim.AdamW, 0.001)])
def test_defaults_are_numbers_and_serve_new_groups(wrap, lr):
    opt = HiBSA(wrap([leaf(1.0)]), [leaf(1.0)])
    assert opt.defaults["lr"] == lr
    opt.defaults["lr"] = 0.5
    opt.add_param_group({"params": leaf(1.0)})
    assert opt.param_groups[2]["lr"] == 0.5


@pytest.mark.parametrize("wrap", [list, torch.optim.Adam])
def test_groups_are_plain_data_and_can_be_put_back(wrap):
    opt, twin = (game(wrap=wrap, beta=lambda r: r, max_prox=prox.Simplex()) for _ in range(2))
    copies = [dict(group) for group in opt.param_groups]
    through_disk(copies)
    run(opt, 2)
    opt.param_groups = copies
    assert_near(run(opt, 2), run(twin, 4), 0)


@pytest.mark.parametrize("wrap", [list, torch.optim.SGD])
def test_a_removed_group_rests(wrap):
    opt, extra = game(wrap=wrap), leaf(1.0)
    opt.add_param_group({"params": extra})
    del opt.param_groups[2]
    opt.step(lambda: objective(opt) + extra)
    assert (extra.item(), len(opt.state_dict()["param_groups"])) == (1, 2)


def test_the_state_is_the_wrapped_optimizers_own():
    x = leaf([1.0, -2.0])
    inner = torch.optim.Adam([x])
    opt = HiBSA(inner, [leaf([0.5, 0.25])])
    run(opt, 1)
    assert opt.state[x] is inner.state[x]
    opt.state.clear()
    assert not inner.state


def test_a_group_added_to_the_wrapped_optimizer_is_trained_and_saved():
    inner, extra = torch.optim.SGD([leaf([1.0, -2.0])], 0.5), leaf(1.0)
    opt = HiBSA(inner, [leaf([0.5, 0.25])])
    inner.add_param_group({"params": extra})
    opt.step(lambda: objective(opt) + extra)
    assert (extra.item(), len(opt.state_dict()["param_groups"])) == (0.5, 3)


def test_y_gets_a_fresh_gradient_when_only_x_is_cleared():
    x, y = leaf(0.0), leaf(0.0)
    opt = HiBSA([x], [y], rho=0.1, gamma=0.0)
    for _ in range(3):
        x.grad = None
        for _ in range(2):
            (x + y / 2).backward()
        opt.step()
        opt.stationarity_gap(lambda: x + y)
    assert_near(torch.stack([y, y.grad]), [0.3, 1.0])
