"""Saved state is whole and has an identity, and what is written into a group counts."""

import copy
import json
from functools import partial

import pytest
import torch
from torch import nn, optim
from torch.utils.checkpoint import checkpoint

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach, prox
from tests.helpers import assert_near, batches, leaf, sample_losses, small_model, through_disk

LEVELS = {"a": 1.0, "b": 1.2, "c": 0.9}


class Named:
    """Each name has a value of its own, whatever its place."""

    def __init__(self, kind, names, attached, rho):
        self.x, self.loss = leaf([0.0]), kind(list(names))
        self.opt = optim.SGD([self.x], 0.01)
        if attached:
            attach(self.opt, self.loss, rho)
        else:
            self.opt = HiBSA(self.opt, self.loss, rho=rho)

    def go(self, steps):
        for _ in range(steps):
            self.opt.zero_grad()
            values = {name: (level - self.x).square().sum() for name, level in LEVELS.items()}
            is_robust = isinstance(self.loss, RobustLoss)
            (self.loss(values) if is_robust else self.loss(self.x.sum(), values)).backward()
            self.opt.step()
        return self


@pytest.mark.parametrize("kind", [RobustLoss, ConstrainedLoss])
@pytest.mark.parametrize("attached", [False, True])
@pytest.mark.parametrize("rho", ["auto", 0.1])
@pytest.mark.parametrize("files", ["optimizer", "loss", "optimizer, then bare buffers"])
def test_entries_follow_their_names_and_report_the_same(kind, attached, rho, files):
    first, second = Named(kind, "abc", attached, rho).go(30), Named(kind, "cab", attached, rho)
    if files != "loss":
        second.opt.load_state_dict(through_disk(first.opt.state_dict()))
    if files != "optimizer":
        saved = through_disk(first.loss.state_dict())
        second.loss.load_state_dict(saved if files == "loss" else dict(saved))
    assert second.loss.report() == first.loss.report()
    assert len(set(first.loss.weights.tolist())) > 1


def test_other_names_are_refused_before_anything_changes():
    first, second = Named(RobustLoss, "abc", False, 0.1).go(3), Named(RobustLoss, "abd", False, 0.1)
    with pytest.raises(ValueError, match=r"\{'c': 1\}, where this one has \{'d': 1\}"):
        second.opt.load_state_dict(first.opt.state_dict())
    assert second.opt.iteration == 0


def test_a_format_without_metadata_refuses_another_order():
    first = Named(RobustLoss, "abc", True, "auto").go(3)
    with pytest.raises(ValueError, match="another order"):
        RobustLoss(list("cab")).load_state_dict(dict(first.loss.state_dict()))


@pytest.mark.parametrize("kind", [RobustLoss, ConstrainedLoss])
@pytest.mark.parametrize("attach_first", [False, True])
def test_under_attach_the_optimizer_alone_resumes_the_loss(kind, attach_first):
    first, second = Named(kind, "abc", True, "auto").go(20), Named(kind, "abc", True, "auto")
    second.x.data.copy_(first.x)
    if not attach_first:
        second.opt = optim.SGD([second.x], 0.01)
    second.opt.load_state_dict(through_disk(first.opt.state_dict()))
    if not attach_first:
        assert attach(second.opt, second.loss).iteration == 20
    assert_near(second.go(20).loss.weights, first.go(20).loss.weights, 0)


def test_a_number_after_auto_takes_no_step_of_one():
    run = Named(ConstrainedLoss, "abc", False, "auto").go(30)
    before = run.loss.weights.clone()
    run.opt = HiBSA(optim.SGD([run.x], 0.01), run.loss, rho=1e-9)
    assert_near(run.go(2).loss.weights, before, 1e-7)


def test_resetting_a_loss_resets_all_of_it():
    run, fresh = (Named(ConstrainedLoss, "abc", True, "auto") for _ in range(2))
    run.go(30).loss.reset_parameters()
    torch.testing.assert_close(
        run.loss.state_dict(), fresh.loss.double().state_dict(), rtol=0, atol=0
    )


def test_a_copy_made_before_attach_keeps_the_layout_of_the_original():
    robust = RobustLoss(2)
    average = copy.deepcopy(robust)
    attach(optim.SGD([leaf(0.0)]), robust)
    assert list(average.state_dict()) == list(robust.state_dict())


def test_remove_takes_away_the_prox_and_every_hook():
    x, robust = leaf([0.0]), RobustLoss(3)
    opt = optim.SGD([x], 0.0)
    handle = attach(opt, robust, 1.0, gamma=0.0, max_prox=prox.CappedSimplex(0.4))
    for expected in (0.4, 1.0):
        for _ in range(5):
            opt.zero_grad()
            robust(x + torch.arange(3.0)).backward()
            opt.step()
        assert robust.weights[2].item() == pytest.approx(expected)
        handle.remove()
        assert "attached_losses" not in opt.state_dict()["param_groups"][0]
        assert not x._backward_hooks
        handle = attach(opt, robust, 1.0, gamma=0.0)


def linear_game(wraps, **options):
    x, y = leaf([0.0]), leaf([0.0])
    opt = HiBSA([x], optim.SGD([y], 0.1) if wraps else [y], rho=0.1, **{"gamma": 1.0} | options)

    def end():
        for _ in range(20):
            opt.step(lambda: (x + y).sum())
        return y.item()

    return opt, end


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize(
    ("key", "option", "value"),
    [
        ("prox", "max_prox", prox.Box(0, 0.3)),
        ("recenter", "recenter", 0.5),
        ("gamma", "gamma", lambda r: 1 / r),
    ],
)
def test_an_option_written_into_a_group_takes_effect(wraps, key, option, value):
    opt, end = linear_game(wraps)
    opt.param_groups[1][key] = value
    assert end() == linear_game(wraps, **{option: value})[1]() != linear_game(wraps)[1]()
    assert json.loads(json.dumps(opt.param_groups, default=str))[1]["lr"] == 0.1


@pytest.mark.parametrize(
    ("place", "key", "value", "message"),
    [
        (0, "gamma", 0.5, "gamma=0.5 is no option of a min group"),
        (0, "momentum", 0.9, "momentum=0.9 would be ignored"),
        (1, "weight_decay", 0.1, "weight_decay=0.1 would be ignored"),
        (0, "nonfinite", "skip", "nonfinite='skip' is no option of a min group"),
        (1, "distributed", False, "distributed=False is no option of a max group"),
        (1, "max_prox", None, "write 'prox'"),
        (1, "recenter", 2.0, "recenter must"),
        (1, "maximize", False, "cannot change"),
        (2, "recenter", 0.5, "recenter=0.5 would be ignored"),
    ],
)
def test_an_option_that_cannot_take_effect_is_refused(place, key, value, message):
    x, y = leaf([1.0]), leaf([1.0])
    opt = HiBSA([x], [{"params": [y]}, {"params": RobustLoss(2), "rho": "auto"}])
    opt.param_groups[place][key] = value
    with pytest.raises(ValueError, match=message):
        opt.step(lambda: x @ y)
    assert (x.item(), opt.iteration) == (1, 0)


def test_what_a_wrapped_critic_saves_itself_has_none_of_our_options():
    critic = optim.SGD([leaf(0.0)], 0.1)
    bare = copy.deepcopy(critic.state_dict())
    HiBSA([leaf(0.0)], critic, gamma=0.5)
    assert critic.state_dict() == bare


class Fails(torch.autograd.Function):
    forward = staticmethod(lambda ctx, value: value.clone())

    @staticmethod
    def backward(ctx, gradient):
        raise MemoryError


def zero_the_data(model):
    for param in model.parameters():
        if param.grad is not None:
            param.grad.data.zero_()


CLEARINGS = [nn.Module.zero_grad, partial(nn.Module.zero_grad, set_to_none=False), zero_the_data]


@pytest.mark.parametrize("y_side", ["RobustLoss", "attached", "tensor"])
@pytest.mark.parametrize("clear", CLEARINGS)
@pytest.mark.parametrize("mishap", ["dropped", "failed"])
def test_a_batch_that_was_dropped_or_failed_leaves_no_trace(y_side, clear, mishap):
    def run(has_mishaps):
        model, robust, y = small_model(), RobustLoss(3), leaf([0.5] * 12, torch.float32)
        opt = optim.SGD(model.parameters(), 0.01)
        if y_side == "attached":
            attach(opt, robust, 0.1)
        else:
            opt = HiBSA(opt, [y] if y_side == "tensor" else robust, rho=0.1)

        def value(losses, groups):
            return losses @ y if y_side == "tensor" else robust(losses, groups)

        for batch in batches(4):
            clear(model)
            if has_mishaps and mishap == "dropped":
                value(9 * sample_losses(model, batch), batch[2]).backward()
            elif has_mishaps:
                with pytest.raises(MemoryError):
                    value(9 * Fails.apply(sample_losses(model, batch)), batch[2]).backward()
            clear(model)
            for _ in range(2):
                value(sample_losses(model, batch), batch[2]).backward()
            opt.step()
        return torch.cat([robust.weights, y.detach()])

    assert_near(run(True), run(False), 1e-6)


def test_a_closure_under_autocast_sees_the_new_x(device):
    x, y = (nn.Linear(1, 1, bias=False) for _ in range(2))
    for layer in (x, y):
        nn.init.ones_(layer.weight)
    opt = HiBSA(x.parameters(), y.parameters(), lr=0.5, rho=0.5, gamma=0.0)
    with torch.autocast(device.type, torch.bfloat16):
        opt.step(lambda: y(x(torch.ones(1, 1))).sum())
    assert (x.weight.item(), y.weight.item()) == (0.5, 1.25)


def test_a_closure_may_hold_a_reentrant_checkpoint():
    def end(call):
        model, y, inputs = small_model(), leaf([1.0] * 12, torch.float32), batches(1)[0][0]
        opt = HiBSA(model.parameters(), [y])
        opt.step(lambda: call(model[2:], model[:2](inputs)) @ y)
        return torch.cat([model[2].weight[0], y])

    assert_near(end(partial(checkpoint, use_reentrant=True)), end(lambda f, h: f(h)), 0)


def test_torch_func_is_refused_in_training_and_works_in_evaluation():
    robust = RobustLoss(2)
    gradient = torch.func.grad(lambda x: robust(x.square()))
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        gradient(torch.ones(2))
    robust.eval()
    assert gradient(torch.ones(2)).tolist() == [1, 1]
