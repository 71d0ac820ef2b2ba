"""`attach` against `HiBSA`, which the other tests hold against hand arithmetic."""

import copy
import math
from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach, prox
from tests.helpers import assert_near, batches, leaf, sample_losses, small_model, through_disk

OPTIONS = [
    {"rho": "auto"},
    {"rho": 0.05, "recenter": 0.1},
    {"rho": 0.05, "gamma": lambda r: 1 / r},
]
each_option = pytest.mark.parametrize("options", OPTIONS, ids=["auto", "number", "schedule"])
each_loss = pytest.mark.parametrize("kind", [RobustLoss, ConstrainedLoss])


class Run:
    def __init__(self, attached, kind=RobustLoss, options=OPTIONS[0], fused=False):
        self.model, self.loss = small_model(), kind(3)
        self.opt = torch.optim.AdamW(self.model.parameters(), 0.02, fused=fused)
        self.attach = partial(attach, self.opt, self.loss, **options)
        if attached:
            self.counter = self.attach()
        elif attached is not None:
            self.counter = self.opt = HiBSA(self.opt, self.loss, **options)

    def value(self, batch):
        losses = sample_losses(self.model, batch)
        if isinstance(self.loss, RobustLoss):
            return self.loss(losses, batch[2])
        return self.loss(losses.mean(), losses[:3] - 0.1)

    def go(self, data, passes=1, overflows=(), set_to_none=True, value=None):
        scaler = torch.amp.GradScaler("cpu", 4.0, enabled=bool(overflows))
        for step in range(len(data) // passes):
            self.opt.zero_grad(set_to_none)
            for batch in data[step * passes : (step + 1) * passes]:
                factor = math.inf if step in overflows else 1 / passes
                scaler.scale(factor * (value or self.value)(batch)).backward()
            scaler.step(self.opt)
            scaler.update()
        return self


def assert_same(first, second, tol=0.0):
    assert first.loss.weights.std() > 0
    assert_near(first.loss.weights, second.loss.weights, tol)
    assert_near(first.model[0].weight, second.model[0].weight, tol)
    assert first.counter.iteration == second.counter.iteration


@each_loss
@each_option
@pytest.mark.parametrize("passes", [1, 3])
def test_the_iterates_are_those_of_hibsa(kind, options, passes):
    assert_same(*(Run(way, kind, options).go(batches(30), passes) for way in (True, False)))


@each_loss
@each_option
@pytest.mark.parametrize(("fused", "set_to_none"), [(False, True), (False, False), (True, True)])
def test_a_step_that_the_scaler_skips_leaves_no_trace(kind, options, fused, set_to_none):
    data = batches(16)
    run = Run(True, kind, options, fused).go(data, 2, (0, 3, 4), set_to_none)
    assert_same(run, Run(False, kind, options, fused).go(data[2:6] + data[10:], 2), 1e-6)


def test_a_compiled_loss_forgets_a_skipped_step_too():
    run, data = Run(True), batches(12)
    run.go(data, 2, (2,), value=torch.compile(run.value, backend="aot_eager", fullgraph=True))
    assert_same(run, Run(False).go(data[:4] + data[6:], 2), 1e-6)


def test_steps_without_the_loss_count_and_steps_without_gradients_do_not():
    runs = [Run(way, options=OPTIONS[1]) for way in (True, False)]
    for run in runs:
        run.go(batches(3), value=lambda batch, run=run: sample_losses(run.model, batch).mean())
        run.go(batches(3))
    runs[0].opt.zero_grad()
    runs[0].opt.step()
    assert_same(*runs)


def test_the_optimizer_stays_itself():
    run, twin = Run(True).go(batches(2)), Run(None)
    assert type(run.opt) is torch.optim.AdamW
    assert run.opt.param_groups[0].keys() == twin.opt.param_groups[0].keys()
    twin.opt.load_state_dict(run.opt.state_dict())


@each_loss
@each_option
@pytest.mark.parametrize("attach_first", [True, None])
def test_model_loss_and_optimizer_resume_exactly(kind, options, attach_first):
    data = batches(40)
    first, second = Run(True, kind, options).go(data[:21]), Run(attach_first, kind, options)
    for name in ("model", "loss", "opt"):
        getattr(second, name).load_state_dict(through_disk(getattr(first, name).state_dict()))
    if not attach_first:
        second.counter = second.attach()
    assert_same(second.go(data[21:]), first.go(data[21:]))
    assert second.loss.report() == first.loss.report()


@each_loss
@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
def test_a_distributed_checkpoint_holds_a_loss_inside_the_model(kind, tmp_path):
    def state_of(run):
        whole = torch.nn.ModuleDict({"model": run.model, "loss": run.loss})
        names = ("model_state_dict", "optim_state_dict")
        return whole, dict(zip(names, get_state_dict(whole, run.opt), strict=True))

    first, second = Run(True, kind).go(batches(20)), Run(True, kind)
    dcp.save(state_of(first)[1], checkpoint_id=tmp_path)
    whole, state = state_of(second)
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(whole, second.opt, **state)
    assert_same(second.go(batches(9)), first.go(batches(9)))


def test_weights_pass_between_attach_and_hibsa():
    attached, wrapped = Run(True).go(batches(9)), Run(False)
    wrapped.loss.load_state_dict(attached.loss.state_dict())
    Run(False).opt.load_state_dict(wrapped.opt.state_dict())
    assert_near(wrapped.loss.weights, attached.loss.weights, 0)
    plain = Run(False).go(batches(5)).loss
    attached.loss.load_state_dict(plain.state_dict())
    assert_near(attached.loss.weights, plain.weights, 0)


def test_a_removed_attachment_leaves_no_hook_and_can_be_renewed():
    run = Run(True).go(batches(5))
    run.counter.remove()
    assert not any(param._backward_hooks for param in run.model.parameters())
    weights = run.loss.weights.clone()
    with pytest.raises(RuntimeError, match=r"cannot move.*attach\(opt"):
        run.go(batches(12))
    assert_near(run.loss.weights, weights, 0)
    assert run.attach().iteration == 5


def test_attaching_twice_steps_once():
    run = Run(True)
    run.counter = run.attach()
    assert_same(run.go(batches(6)), Run(False).go(batches(6)))


def test_an_attached_model_can_be_copied():
    run = Run(True).go(batches(3))
    model, loss = copy.deepcopy((run.model, run.loss))
    assert attach(torch.optim.SGD(model.parameters()), loss).iteration == 3


def test_a_prox_takes_effect():
    x, robust = leaf([0.0], torch.float32), RobustLoss(3)
    opt = torch.optim.SGD([x], 0.0)
    attach(opt, robust, 1.0, gamma=0.0, max_prox=prox.CappedSimplex(0.6))
    for _ in range(5):
        robust(x + torch.arange(3)).backward()
        opt.step()
    assert_near(robust.weights, [0, 0.4, 0.6], 1e-6)


def test_refusals_change_nothing():
    run = Run(False)
    inner = torch.optim.SGD(run.model.parameters())
    with pytest.raises(TypeError, match="got list. For plain tensors"):
        attach(inner, [leaf(1.0)])
    with pytest.raises(TypeError, match="optimizer first, got Sequential"):
        attach(run.model, run.loss)
    with pytest.raises(ValueError, match="max side already"):
        attach(run.opt, run.loss)
    with pytest.raises(ValueError, match="rho must be finite and non-negative, got -1"):
        attach(inner, run.loss, -1)
    assert_same(run.go(batches(5)), Run(False).go(batches(5)))
