import copy

import pytest
import torch

from hibsa_torch import HiBSA, RobustLoss, prox
from hibsa_torch.prox.simplex import onto_simplex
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

DOUBLE = torch.float64


def group_means(model, batch):
    losses = sample_losses(model, batch)
    return torch.stack([losses[batch[2] == group].mean() for group in range(3)])


@pytest.mark.parametrize("operator", [prox.Simplex(), prox.CappedSimplex(0.4), prox.KLPull(1.0)])
@pytest.mark.parametrize("form", ["samples", "groups", "blocks"])
def test_iterates_equal_the_closure_form(operator, form):
    (batch,) = batches(1, DOUBLE)
    options = {"lr": 0.05, "rho": 0.2, "beta": lambda r: r, "recenter": 0.2, "max_prox": operator}
    model, twin, robust, y = (
        small_model(DOUBLE),
        small_model(DOUBLE),
        RobustLoss(3),
        leaf([1 / 3] * 3),
    )

    def blocks(net):
        layers = (net[0], net[2]) if form == "blocks" else (net,)
        return [{"params": layer.parameters()} for layer in layers]

    opt, reference = HiBSA(blocks(model), robust, **options), HiBSA(blocks(twin), [y], **options)
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(o, 0.9) for o in (opt, reference)]
    for _ in range(12):
        if form == "blocks":
            opt.step(lambda: robust(group_means(model, batch)))
        elif form == "samples":
            plain_loop(model, robust, opt, [batch])
        else:
            opt.zero_grad()
            robust(group_means(model, batch)).backward()
            opt.step()
        assert_near(robust.weights, y)  # the y that this x-step used
        reference.step(lambda: y @ group_means(twin, batch))
        assert_same_model(model, twin, 1e-12)
        for scheduler in schedulers:
            scheduler.step()
    gap = opt.stationarity_gap(lambda: robust(group_means(model, batch)))
    assert_near(gap, reference.stationarity_gap(lambda: y @ group_means(twin, batch)))


def test_value_is_the_weighted_sum_of_unequal_groups_means(device):
    losses = torch.tensor([1.0, 2.0, 3.0, 10.0], device=device, requires_grad=True)
    loss = RobustLoss(2)(losses, torch.tensor([0, 0, 0, 1], dtype=torch.uint8))
    loss.backward()
    assert loss.item() == 6.0
    assert_near(losses.grad, [1 / 6] * 3 + [1 / 2], 1e-7)


def test_only_step_moves_the_weights():
    data = batches(4)
    model, robust, opt = robust_setup()
    for batch in data:
        loss = robust(sample_losses(model, batch), batch[2])
        opt.zero_grad()  # after the forward pass, as Lightning has it
        loss.backward()
        robust(100 * sample_losses(model, data[0]), batch[2])
        with torch.inference_mode():
            robust(sample_losses(model, data[1]), batch[2])
        opt.stationarity_gap(lambda: robust(sample_losses(model, data[2]), data[2][2]))
        opt.step()
    assert_same_run((model, robust, opt), plain_loop(*robust_setup(), data))


def run_on_losses(stream, groups=3):
    robust = RobustLoss(groups)
    opt = HiBSA([leaf(0.0)], robust, rho=0.05)
    for losses, ids in stream:
        loss = robust(leaf(losses), torch.tensor(ids, dtype=torch.long))
        loss.backward()
        assert loss.isfinite()
        opt.step()
    return robust.weights


def test_an_absent_group_counts_with_its_last_loss():
    full, partial = ([1.0, 1.1, 1.2], [0, 1, 2]), ([1.0, 1.1], [0, 1])
    assert_near(run_on_losses([full] + [partial] * 200), run_on_losses([full] * 201))


def test_a_group_never_seen_keeps_a_weight():
    assert run_on_losses([([1.0, 3.0], [0, 1])] * 300)[2] > 0.1


def test_one_group_a_batch_still_finds_the_worst():
    assert run_on_losses([([1.0], [0]), ([3.0], [1])] * 50, groups=2).tolist() == [0, 1]


def test_an_empty_batch_changes_nothing():
    assert_near(run_on_losses([([], [])] * 3), [1 / 3] * 3)


def test_counts_mark_absent_groups_even_with_nan_means():
    means = leaf([2.0, float("nan")])
    loss = RobustLoss(2)(means, counts=torch.tensor([5, 0]))
    loss.backward()
    assert_near(loss, 2.0)
    assert_near(means.grad, [0.5, 0.0])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, DOUBLE], ids=str)
def test_the_optimizer_state_alone_carries_the_weights(dtype):
    data = batches(8, dtype)
    first, second = plain_loop(*robust_setup(dtype), data[:4]), robust_setup(dtype)
    second[0].load_state_dict(first[0].state_dict())
    second[2].load_state_dict(through_disk(first[2].state_dict()))
    whole = plain_loop(*robust_setup(dtype), data)
    assert_same_run(plain_loop(*second, data[4:]), whole)
    assert_same_run(plain_loop(*copy.deepcopy(first), data[4:]), whole)


def test_casting_a_parent_to_bfloat16_spares_the_weights():
    robust = RobustLoss(3)
    torch.nn.Sequential(robust).bfloat16()
    assert torch.equal(robust.weights, torch.full((3,), 1 / 3))


@pytest.mark.parametrize(
    ("losses", "groups", "message"),
    [
        ([1.0, 2.0], [0, 3], "group id 3 is out of range for num_groups=3"),
        ([1.0, 2.0], [-1, 0], "group id -1"),
        ([1.0, 2.0], [0.0, 1.0], "must be integers"),
        (1.0, [0, 1], "reduction='none'"),
        ([1.0, 2.0], None, r"must have shape \(3,\)"),
    ],
)
def test_bad_input(losses, groups, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RobustLoss(3)(leaf(losses), None if groups is None else torch.tensor(groups))


def test_the_host_path_equals_the_tensor_path():
    data = batches(30, DOUBLE)
    data[7] = (*data[7][:2], data[7][2] % 2)  # one step in between takes the tensor path anyway
    wrapped = robust_setup(DOUBLE, rho=0.5, max_prox=lambda v, step: onto_simplex(v))
    assert_same_run(
        plain_loop(*robust_setup(DOUBLE, rho=0.5), data), plain_loop(*wrapped, data), 1e-12
    )


def test_the_host_path_follows_buffers_that_move_or_are_overwritten():
    data, ends = batches(4), []
    for operator in (None, lambda v, step: onto_simplex(v)):
        run = plain_loop(*robust_setup(max_prox=operator), data[:2])
        run[1].share_memory()
        run[1].weights.copy_(torch.tensor([0.1, 0.1, 0.8]))
        ends.append(plain_loop(*run, data[2:]))
    assert_same_run(*ends, 1e-6)
