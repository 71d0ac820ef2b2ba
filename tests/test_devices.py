"""The same results on every device. The CPU also runs the code that is meant for the others."""

import copy
import math

import pytest
import torch
from torch.nn import functional

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach, minimax, prox, solve
from hibsa_torch._readout import Readout
from hibsa_torch.problems import PowerControl
from tests.helpers import assert_near, leaf


@pytest.fixture(autouse=True)
def _the_cpu_takes_no_shortcut(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False), raising=False)


@pytest.fixture
def arrive(monkeypatch):
    """Hold back every copy to the host until this is called."""
    deliver = Readout.deliver
    monkeypatch.setattr(Readout, "deliver", lambda _: None)
    return lambda: monkeypatch.setattr(Readout, "deliver", deliver)


LOSSES = {
    "square": lambda out, target: (out[:, 0] - target).square(),
    "huber": lambda out, target: functional.huber_loss(out[:, 0], target, reduction="none"),
    "binary": lambda out, target: functional.binary_cross_entropy_with_logits(
        out[:, 0], target, reduction="none"
    ),
    "soft labels": lambda out, target: functional.cross_entropy(
        out, torch.stack([target, 1 - target], 1), reduction="none"
    ),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("form", ["ids", "membership", "planned"])
def test_a_group_with_missing_targets_is_as_if_absent(device, name, form):
    start, inputs = torch.nn.Linear(4, 2).to(device), torch.randn(12, 4).to(device)
    groups = torch.arange(12).to(device) % 3
    targets = torch.rand(12).to(device).masked_fill(groups == 2, math.nan)

    def stepped(rows):
        model, robust, ids = copy.deepcopy(start), RobustLoss(3), groups[rows]
        opt = HiBSA(model.parameters(), robust, lr=0.1, rho="auto")
        losses = LOSSES[name](model(inputs[rows]), targets[rows])
        if form == "planned":
            robust.plan([ids], [losses.detach()])
        matrix = functional.one_hot(ids, 3)
        loss = robust(losses, membership=matrix) if form == "membership" else robust(losses, ids)
        loss.backward()
        opt.step()
        return torch.cat([loss.detach()[None], model.weight.detach().flatten(), robust.weights])

    assert_near(stepped(slice(None)), stepped(groups < 2), 1e-6)


def test_cross_entropy_gets_no_hook_that_would_copy_the_logits(device):
    logits, robust = leaf(torch.randn(4, 3), torch.float32, device), RobustLoss(2)
    _opt, labels = HiBSA([logits], robust, rho="auto"), torch.arange(4).to(device) % 2
    loss = robust(functional.cross_entropy(logits, labels, reduction="none"), labels)
    with torch.autograd.profiler.profile() as profile:
        loss.backward()
    assert not any("nan_to_num" in event.name for event in profile.function_events)


@pytest.mark.parametrize(
    ("wrong", "harmless", "message"),
    [
        ({"groups": [0, 1, 2]}, {"groups": [0, 1, -100]}, "group id 2 is out of range"),
        ({"groups": [0, 1, -1]}, {"groups": [0, 1, -100]}, "group id -1 is out of range"),
        ({"groups": [0, 1, 10**12]}, {"groups": [0, 1, -100]}, "is out of range"),
        *(
            (
                {"groups": [0, 1, 1], "sample_weights": [1, 1, value]},
                {"groups": [0, 1, -100]},
                f"sample_weights must be non-negative and finite, got {value}",
            )
            for value in (-1.0, math.nan, math.inf)
        ),
        ({"membership": [[1, 0], [0, 1], [-1, 0]]}, {"groups": [0, 1, -100]}, "membership must"),
    ],
)
def test_a_bad_value_is_harmless_until_it_is_refused(device, arrive, wrong, harmless, message):
    def run(arguments):
        x, robust = leaf([1.0, 2.0, 3.0], torch.float32, device), RobustLoss(2)
        opt = HiBSA([x], robust, rho=0.01)
        for _ in range(3):
            opt.zero_grad()
            given = {name: torch.tensor(value).to(device) for name, value in arguments.items()}
            robust(x.square(), **given).backward()
            opt.step()
        return robust, torch.cat([x.detach(), robust.weights])

    robust, found = run(wrong)
    assert_near(found, run(harmless)[1], 1e-6)
    arrive()
    with pytest.raises(ValueError, match=f"{message}.*earlier batch"):
        robust.report()


@pytest.mark.parametrize("wrong", [4, -1, 99])
@pytest.mark.parametrize("measured", [(), [1.0, 1.0]])
def test_an_index_out_of_range_moves_no_multiplier(device, arrive, wrong, measured):
    x, bound = leaf([1.0, 1.0], torch.float32, device), ConstrainedLoss(4, 2)
    opt, index = HiBSA([x], bound, rho=0.1), torch.tensor([1, wrong]).to(device)
    for _ in range(4):
        opt.zero_grad()
        bound(0 * x.sum(), x + 1, index=index, measured=measured).backward()
        opt.step()
    assert (bound.weights != 0).tolist() == [False, True, False, False, False, False]
    assert x[1].item() == 1
    arrive()
    with pytest.raises(ValueError, match=f"index {wrong} is out of range for 4 inequalities"):
        bound(x.sum(), x, index=index)


@pytest.mark.parametrize("first", [1000.0, 0.0])
@pytest.mark.parametrize("cleared", [False, True])
def test_zeroing_that_leaves_no_version_is_told_from_a_zero_gradient(device, first, cleared):
    x, robust = leaf([1.0, 1.0], torch.float32, device), RobustLoss(2)
    opt = torch.optim.SGD([x])
    attach(opt, robust, 0.1)
    robust(first * x.square()).backward()
    if cleared and first:
        x.grad.data.zero_()  # as CUDA's multi-tensor kernel does
    robust(x.square()).backward()
    opt.step()
    assert robust.report()["0/count"] == (1 if cleared and first else 2)


def test_tensors_of_several_dtypes_are_copied_apart(device, monkeypatch):
    copy_all = torch._foreach_copy_

    def checked(targets, sources):
        assert len({target.dtype for target in targets}) == 1
        copy_all(targets, sources)

    monkeypatch.setattr(torch, "_foreach_copy_", checked)
    x, half, single = (
        leaf([1.0], d, device) for d in (torch.float32, torch.bfloat16, torch.float32)
    )
    opt = HiBSA([x], [half, single], rho=0.5, gamma=0.0)
    (x * (half + single)).sum().backward()
    opt.step()
    assert (half.item(), single.item()) == (1.5, 1.5)


def test_small_arguments_may_stay_on_the_host(device):
    x, zero = leaf([1.0, 3.0], torch.float32, device), torch.tensor(0.0)
    assert ConstrainedLoss(2, initial=1.0)(x.sum(), [zero, x[1] - 1]).item() == 6
    assert RobustLoss(2)([zero, x[1]]).item() == 1.5
    assert RobustLoss(["a", "b"])(x, ["a", "a"], sample_weights=[3, 1]).item() == 1.5
    game = torch.tensor([[1.0, 2.0], [3.0, 1.0]], dtype=torch.float64).to(device)
    for starts in ((game[0] / 3, [0.5, 0.5]), ([0.5, 0.5], game[0] / 3)):
        result = solve(lambda x, y: x @ game @ y, *starts, prox.Simplex(), prox.Simplex())
        assert result.value.item() == pytest.approx(5 / 3, abs=1e-6)
    centres = torch.tensor([[0.0, 2.0], [0.0, 4.0]], dtype=torch.float64)
    result = minimax(lambda x, c: (x - c) ** 2, game[:, :1], batched=True, data=centres)
    assert_near(result.x[:, 0], [1, 2], 1e-6)
    groups = torch.tensor([[0, 1]]).to(device)
    power = PowerControl(game[..., None], 0.1, groups=groups, group_budgets=[1.0]).solve()
    assert power.x.sum().item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("attached", "fused"), [(False, False), (False, True), (True, False)])
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_scaler_whose_flags_have_a_dimension(device, attached, fused):
    """FSDP's does."""

    class Scaler(torch.amp.GradScaler):
        def _lazy_init_scale_growth_tracker(self, place):
            super()._lazy_init_scale_growth_tracker(place)
            self._scale = self._scale.reshape(1)

        def _unscale_grads_(self, *arguments):
            return {k: v.reshape(1) for k, v in super()._unscale_grads_(*arguments).items()}

    def run(scaler, factors):
        x, y = leaf([1.0, 2.0], torch.float32, device), leaf(1.0, torch.float32, device)
        robust, opt = RobustLoss(2), torch.optim.AdamW([x], 0.1, fused=fused)
        if attached:
            attach(opt, robust, 0.1)
        else:
            opt = HiBSA(opt, [robust, y], rho=0.1)
        for factor in factors:
            opt.zero_grad()
            scaler.scale((robust(x.square()) + y * x[0]) * factor).backward()
            scaler.step(opt)
            scaler.update()
        return torch.cat([x.detach(), y.detach()[None], robust.weights])

    plain = run(torch.amp.GradScaler(device.type, enabled=False), [1, 1, 1])
    assert_near(run(Scaler(device.type, 4.0), [1, math.inf, 1, 1]), plain, 1e-6)
