"""Which backward passes count for the weights."""

import pytest
import torch

from tests.helpers import assert_near, assert_same_run, batches, plain_loop, robust_setup


def loss_of(run, inputs, batch):
    return run[1]((run[0](inputs) - batch[1]) ** 2, batch[2])


@pytest.mark.parametrize("first", [True, False])
def test_a_gradient_for_the_inputs_alone_does_not_count(first):
    run = robust_setup()
    for batch in batches(5):
        run[2].zero_grad()
        inputs = (9 * batch[0]).requires_grad_()
        for is_attack in (first, not first):
            if is_attack:
                torch.autograd.grad(loss_of(run, inputs, batch), inputs)
            else:
                loss_of(run, batch[0], batch).backward()
        run[2].step()
    assert_same_run(run, plain_loop(*robust_setup(), batches(5)))


def through_the_outputs(run, batch, retain):
    outputs = run[0](batch[0])
    cut = outputs if retain else outputs.detach().requires_grad_()
    loss = run[1]((cut - batch[1]) ** 2, batch[2])
    outputs.backward(torch.autograd.grad(loss, cut, retain_graph=retain))


def by_hand(run, batch):
    weight = run[0][0].weight
    (weight.grad,) = torch.autograd.grad(loss_of(run, batch[0], batch), weight)


@pytest.mark.parametrize(
    "ways",
    [
        [lambda r, b: through_the_outputs(r, b, retain=False)] * 2,
        [lambda r, b: through_the_outputs(r, b, retain=True), by_hand],
        [by_hand, lambda r, b: loss_of(r, b[0], b).backward()],
    ],
    ids=["all cut at the outputs", "in two parts", "autograd.grad"],
)
def test_every_way_of_training_counts(ways):
    runs, data = [robust_setup(lr=0.0) for _ in range(2)], batches(6)
    for parts in zip(data[::2], data[1::2], strict=True):
        for way, batch in zip(ways, parts, strict=True):
            way(runs[0], batch)
            loss_of(runs[1], batch[0], batch).backward()
        for run in runs:
            run[2].step()
    assert runs[0][1].weights.std() > 0.01
    assert_near(runs[0][1].weights, runs[1][1].weights, 0)
