import math
import types

import pytest
import torch

from hibsa_torch import HiBSA, RobustLoss, prox
from tests.helpers import (
    assert_near,
    assert_same_model,
    assert_same_run,
    batches,
    leaf,
    plain_loop,
    robust_setup,
    sample_losses,
    small_model,
    through_disk,
)


def scaled_loop(run, data, overflow_at=None, zero_model=False, device="cpu"):
    model, robust, opt = run
    scaler = torch.amp.GradScaler(device)
    for index, batch in enumerate(data):
        (model if zero_model else opt).zero_grad()
        losses = sample_losses(model, batch) * (math.inf if index == overflow_at else 1)
        scaler.scale(robust(losses, batch[2])).backward()
        scaler.step(opt)
        scaler.update()
    return run


@pytest.mark.parametrize("wrap", [None, lambda p: torch.optim.AdamW(p, fused=True)])
def test_grad_scaler_equals_the_unscaled_run(wrap):
    assert_same_run(
        scaled_loop(robust_setup(wrap=wrap), batches(6)),
        plain_loop(*robust_setup(wrap=wrap), batches(6)),
    )


@pytest.mark.parametrize("zero_model", [False, True])
def test_an_overflow_leaves_no_trace(zero_model):
    data = batches(6)
    run = scaled_loop(robust_setup(), data, overflow_at=3, zero_model=zero_model)
    assert_same_run(run, plain_loop(*robust_setup(), data[:3] + data[4:]))


def test_grad_scaler_with_y_as_a_tensor(device):
    ends = []
    for enabled in (False, True):
        x, y = (leaf([1.0, 0.5], torch.float32, device) for _ in range(2))
        opt, scaler = HiBSA([x], [y], 0.1, 0.1), torch.amp.GradScaler(device.type, enabled=enabled)
        for factor in (1, 1e38, 1) if enabled else (1, 1):
            opt.zero_grad()
            scaler.scale(factor * x @ y).backward()
            scaler.step(opt)
            scaler.update()
        ends.append((x.tolist(), y.tolist(), opt.iteration))
    assert ends[0] == ends[1]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_autocast_follows_the_plain_loop(dtype):
    model, robust, opt = run = robust_setup()
    for batch in batches(6):
        opt.zero_grad()
        with torch.autocast("cpu", dtype):
            loss = robust(sample_losses(model, batch), batch[2])
        loss.backward()
        opt.step()
    assert (loss.dtype, robust.weights.dtype) == (torch.float32, torch.float32)
    assert_same_run(run, plain_loop(*robust_setup(), batches(6)), torch.finfo(dtype).eps)


def test_weights_keep_float32_accuracy_under_bfloat16_also_after_a_resume():
    def start():
        robust = RobustLoss(2).bfloat16()
        return robust, HiBSA([leaf(0.0, torch.bfloat16)], robust, rho=1e-4, gamma=0.0)

    robust, opt = start()
    groups = torch.arange(2).repeat(500)  # a bfloat16 count would stop at 256
    for step in range(21):
        if step == 10:
            state = through_disk(opt.state_dict())
            robust, opt = start()
            opt.load_state_dict(state)
        robust(leaf(groups + 1.0, torch.bfloat16), groups).backward()
        opt.step()
    assert_near(robust.weights, [0.499, 0.501], 1e-6)


def test_clipping_the_models_gradients_leaves_the_y_update_alone():
    (batch,) = batches(1)
    runs = [robust_setup(lr=0.0) for _ in range(2)]
    for _ in range(3):
        for (model, robust, opt), limit in zip(runs, (1e-6, math.inf), strict=True):
            opt.zero_grad()
            robust(sample_losses(model, batch), batch[2]).backward()
            torch.nn.utils.clip_grad_norm_(
                [p for g in opt.param_groups for p in g["params"]], limit
            )
            opt.step()
    assert_same_run(*runs)
    assert runs[0][1].weights.std() > 0.01


def accumulate(run, data, plan=None):
    model, robust, opt = run
    for batch in data:
        parts = [[tensor[rows] for tensor in batch] for rows in (slice(5), slice(5, None))]
        opt.zero_grad()
        if plan:
            with torch.no_grad():
                losses = (
                    [sample_losses(model, part) for part in parts] if plan == "losses" else None
                )
            robust.plan([part[2] for part in parts], losses)
        for part in parts:
            (robust(sample_losses(model, part), part[2]) / len(parts)).backward()
        opt.step()
    return run


def test_planned_accumulation_equals_the_joined_batch():
    assert_same_run(
        accumulate(robust_setup(), batches(6), "losses"),
        plain_loop(*robust_setup(), batches(6)),
        1e-6,
    )


def test_unplanned_accumulation_moves_y_as_the_joined_batch_does():
    run = accumulate(robust_setup(lr=0.0), batches(6))
    assert_same_run(run, plain_loop(*robust_setup(lr=0.0), batches(6)), 1e-6)


def test_accumulation_planned_from_ids_is_the_simultaneous_variant():
    data, twin, y = batches(6), small_model(), leaf([1 / 3] * 3, torch.float32)
    reference = HiBSA(twin.parameters(), [y], 0.05, 0.03, gamma=0.5, max_prox=prox.Simplex())
    for index, batch in enumerate(data):
        reference.zero_grad()
        losses = sample_losses(twin, batch)
        (y @ torch.stack([losses[batch[2] == group].mean() for group in range(3)])).backward()
        y.grad *= index > 0  # no y-update is owed before the first step
        reference.step()
    model, robust, _ = accumulate(robust_setup(gamma=0.5, recenter=0.0), data, "ids")
    assert_same_model(model, twin, 1e-6)
    assert_near(robust.weights, y, 1e-6)


class Forwarding:
    def __init__(self, inner):
        self.inner = inner

    def __getattr__(self, name):
        return getattr(self.inner, name)


def copying(inner):
    return types.SimpleNamespace(param_groups=list(inner.param_groups), step=inner.step)


@pytest.mark.parametrize("wrapper", [Forwarding, copying, lambda o: Forwarding(Forwarding(o))])
def test_an_overflow_leaves_no_trace_behind_a_wrapper(wrapper):
    ends = []
    for factors in ([1, 1, math.inf, 1], [1, 1, 1]):
        model, robust, y = small_model(), RobustLoss(3), leaf([1.0], torch.float32)
        opt, scaler = HiBSA(model.parameters(), [robust, y]), torch.amp.GradScaler("cpu", 4.0)
        wrapped, data = wrapper(opt), iter(batches(3))
        for factor in factors:
            batch = next(data) if factor == 1 else batches(5)[4]
            model.zero_grad()
            scaler.scale(factor * y * robust(sample_losses(model, batch), batch[2])).backward()
            scaler.step(wrapped)
            scaler.update()
        ends.append((robust.weights.tolist(), y.item(), opt.iteration))
    assert ends[0] == ends[1]


@pytest.mark.parametrize("then", ["train", "save", "load"])
def test_buffers_whose_data_was_swapped_for_bfloat16_lose_no_bit(then):
    run, twin = (plain_loop(*robust_setup(), batches(3)) for _ in range(2))
    for buffer in run[1].buffers():
        buffer.data = buffer.bfloat16()  # as FSDP 1 does
    if then == "save":
        torch.testing.assert_close(run[1].state_dict(), twin[1].state_dict(), atol=0, rtol=0)
    if then == "load":
        run[1].load_state_dict(plain_loop(*twin, batches(1))[1].state_dict())
        run[0].load_state_dict(twin[0].state_dict())
        run[2].iteration += 1
    assert_same_run(plain_loop(*run, batches(3)), plain_loop(*twin, batches(3)))
