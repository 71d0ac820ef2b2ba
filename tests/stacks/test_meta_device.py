"""Losses that are built on the meta device start as any other, however they get their memory."""

import pytest
import torch
from torch import nn

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, prox
from tests.helpers import assert_near, assert_same_run, batches, plain_loop, small_model

pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")


@pytest.fixture(autouse=True)
def _empty_tensors_hold_nan():
    torch.compiler.reset()
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def build():
    pull = prox.SquaredPull(0.1, [0.5, 0.25, 0.25])
    return nn.ModuleDict({"model": small_model(), "robust": RobustLoss(3, pull)})


def train(whole, compiled=False):
    called = torch.compile(whole.robust, backend="aot_eager") if compiled else whole.robust
    opt = HiBSA(whole.model.parameters(), whole.robust, 0.05, 0.1)
    return plain_loop(whole.model, called, opt, batches(4))


def without_the_loss(state):
    return {key: value for key, value in state.items() if key.startswith("model")}


WAYS = {
    "to_empty": lambda m, s: m.to_empty(device="cpu").load_state_dict(without_the_loss(s), False),
    "assign": lambda m, s: m.load_state_dict(s, assign=True),
    "assign the model": lambda m, s: m.load_state_dict(without_the_loss(s), False, assign=True),
    "never": lambda m, s: m.model.load_state_dict(small_model().state_dict(), assign=True),
}


@pytest.mark.parametrize(
    ("way", "compiled"),
    [(way, compiled) for way in WAYS for compiled in (False, True)],
)
def test_trains_as_one_built_on_the_cpu(way, compiled):
    with torch.device("meta"):
        whole = build()
    WAYS[way](whole, build().state_dict())
    assert_same_run(train(whole, compiled), train(build()), 1e-6)


def test_assigned_weights_are_kept_widened_and_not_shared():
    saved = {key: value.bfloat16() for key, value in RobustLoss(2).state_dict().items()}
    saved["weights"] = torch.tensor([0.25, 0.75])
    with torch.device("meta"):
        robust = RobustLoss(2)
    robust.load_state_dict(saved, assign=True)
    assert robust.weights.tolist() == [0.25, 0.75]
    assert {buffer.dtype for buffer in robust.buffers()} == {torch.float32}
    robust.reset_parameters()
    assert (robust.weights.tolist(), saved["weights"].tolist()) == ([0.5, 0.5], [0.25, 0.75])


def test_multipliers_start_at_zero():
    with torch.device("meta"):
        lagrangian = ConstrainedLoss(2)
    assert_near(lagrangian.to_empty(device="cpu").weights, [0.0, 0.0], 0)
