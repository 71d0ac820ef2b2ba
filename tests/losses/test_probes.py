"""Probes give the right gradients, disturb nothing, and say when they cannot run."""

import warnings
from unittest import mock

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss
from hibsa_torch.losses.probes import prober
from hibsa_torch.losses.probes.measures import probe
from tests.helpers import assert_near, batches, leaf, sample_losses, small_model

pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")


def test_a_few_constraints_by_hand():
    x, unshared = leaf([1.0, 2.0]), leaf(5.0)
    values = torch.stack([3 * x[0], x[0] + x[1], x[1]])
    signs = torch.tensor([1.0, -1.0, 0.0]).double()
    rows = probe(x @ x + unshared**2, values, signs, False, [x, unshared], 0)
    # The loss's gradient is (2, 4), and two constraints share it.
    assert_near(rows, [[20, 20, 0], [2 * 9, 2 * 2, 0], [2 * -6, 2 * 6, 0]])


def test_the_slopes_of_many_constraints_are_unbiased_in_any_unit():
    x, slopes = leaf([1.0] * 30), torch.logspace(-6, 6, 30).double()
    signs = torch.ones(30).double()
    rows = [probe(x.sum(), slopes * x, signs, False, [x], step) for step in range(40)]
    found = torch.stack([row[1] / slopes**2 for row in rows])
    assert_near((found / found.mean(1, keepdim=True)).mean(0), torch.ones(30), 0.5)
    assert found.mean() >= 0.9 * 30


def test_a_probe_stops_at_the_outputs_and_runs_none_of_their_hooks():
    model, hook = small_model(), mock.Mock(return_value=None)
    outputs = model(torch.randn(5, 4))
    outputs.retain_grad()
    outputs.register_hook(hook)
    rows = probe(outputs.sum(), 2 * outputs[:1], torch.ones(1), False, [], 0)
    assert rows[:, 0].tolist() == [5, 4, -2]
    assert (hook.called, outputs.grad) == (False, None)


@pytest.mark.parametrize("size", [1, 12])
def test_probes_change_no_gradient_record_or_random_number(size):
    found = []
    for unit in (None, 1.0):
        model, robust = small_model(), RobustLoss(3)
        lagrangian = ConstrainedLoss(size, initial=0.5, unit=unit)
        opt = HiBSA(model.parameters(), [robust, lagrangian], rho="auto")
        first, second = batches(2)
        loss = robust(sample_losses(model, first), first[2])
        lagrangian(loss, model(second[0])[:size]).backward()
        opt.step()
        gradients = [param.grad.tolist() for param in model.parameters()]
        found.append((gradients, robust.report(), torch.rand(1).item()))
        assert lagrangian.statistics["probes"].tolist() == [unit is None] * size
    assert found[0] == found[1]


@pytest.mark.parametrize(("size", "passes"), [(1, 2), (8, 9), (1000, 6)])
def test_a_long_run_has_under_five_percent_more_backward_passes(size, passes):
    clock, values, ledger = prober.Prober(), leaf([0.0] * size), ConstrainedLoss(1).ledger
    with mock.patch.object(prober, "probe", return_value=None) as spy:
        for _ in range(10_000):
            clock.rows(values, values, values, False, ledger, 1)
            clock.note_step()
    assert 0.02 < spy.call_count * passes / 10_000 < 0.05


def train(wrap, second_pass, steps=12, autocast=False, **options):
    model, lagrangian = small_model(), ConstrainedLoss(1, **options)
    opt, called = HiBSA(model.parameters(), lagrangian, 0.02, "auto"), wrap(model)
    for inputs, targets, _ in batches(steps):
        opt.zero_grad()
        with torch.autocast("cpu", enabled=autocast):
            outputs = called(inputs).float()
            bounded = called(-inputs) if second_pass else outputs
            loss = lagrangian((outputs - targets).square().mean(), bounded.mean() + 1)
        loss.backward()
        opt.step()
    return lagrangian.weights


def checkpointed(reentrant):
    return lambda model: (
        lambda x: model[2:](checkpoint(model[:2], x.requires_grad_(), use_reentrant=reentrant))
    )


def compiled(model):
    torch.compiler.reset()
    return torch.compile(model, backend="aot_eager")


@pytest.mark.parametrize(
    ("wrap", "second_pass"),
    [
        (checkpointed(False), False),
        (checkpointed(False), True),
        (checkpointed(True), False),
        (compiled, False),
    ],
)
def test_checkpointed_and_compiled_models_get_the_plain_multipliers(wrap, second_pass):
    assert_near(train(wrap, second_pass), train(lambda model: model, second_pass), 1e-5)


@pytest.mark.parametrize("second_pass", [False, True])
def test_autocast_gets_nearly_the_plain_multipliers(second_pass):
    narrow, plain = (train(lambda m: m, second_pass, autocast=on).item() for on in (True, False))
    assert narrow == pytest.approx(plain, rel=0.05)


def test_micro_batches_get_one_probe_a_step():
    x, lagrangian = leaf([0.0]), ConstrainedLoss(1)
    opt = HiBSA([x], lagrangian, rho="auto")
    with mock.patch.object(prober, "probe", wraps=probe) as spy:
        for _ in range(3):
            (lagrangian(6 * x.sum(), 2 * x + 1) / 3).backward()
        opt.step()
    state = lagrangian.statistics
    assert (spy.call_count, state["force"].item(), state["slope"].item()) == (1, 6, 2)


@pytest.mark.parametrize("unit", [None, 3e3])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_without_probes_it_warns_once_or_takes_the_unit_and_reaches_the_kkt_point(unit, start):
    x, lagrangian = leaf([start]), ConstrainedLoss(1, unit=unit)
    opt = HiBSA([x], lagrangian, 1e-4, "auto")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        for _ in range(1200):
            opt.zero_grad()
            loss = checkpoint(lambda x: 1e3 * (x - 3).square().sum(), x, use_reentrant=True)
            lagrangian(loss + 1e5, x - 1).backward()
            opt.step()
    assert ["cannot probe" in str(w.message) for w in caught] == [True] * (unit is None)
    assert_near(torch.cat([x, lagrangian.weights / 1e3]), [1, 4], 0.02)


def test_many_constraints_through_an_op_without_a_second_derivative_fall_back():
    class Once(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.clone())
        backward = staticmethod(lambda ctx, gradient: gradient.detach())

    x, lagrangian = leaf([0.0] * 9), ConstrainedLoss(9)
    opt = HiBSA([x], lagrangian, rho="auto")
    with pytest.warns(UserWarning, match="cannot probe"):
        opt.step(lambda: lagrangian(x.sum(), Once.apply(x)))
    assert x.tolist() == [-0.01] * 9


@pytest.mark.parametrize("unit", [0, -1.0, torch.inf, {"b": 1.0}])
def test_a_bad_unit_is_refused(unit):
    with pytest.raises(ValueError, match="unit=.* for a must be|unknown constraint 'b'"):
        ConstrainedLoss(["a"], unit=unit)
