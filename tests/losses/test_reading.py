"""The gradients are read right from the one backward pass, which stays as it was."""

import gc
import warnings
import weakref
from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils import checkpoint as checkpoints
from torch.utils.checkpoint import checkpoint

from hibsa_torch import ConstrainedLoss, HiBSA
from hibsa_torch.losses import reading
from tests.helpers import assert_near, batches, leaf, small_model

pytestmark = pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")


def read(terms, x, scale=1.0, passes=1, **options):
    """Return the force, the slope and the answer of one step, at a multiplier of 0.5."""
    lagrangian = ConstrainedLoss(1, initial=0.5, **options)
    opt = HiBSA(x, lagrangian)
    for _ in range(passes):
        (scale * lagrangian(*terms())).backward()
    opt.step()
    return lagrangian.statistics["shared"][1:, 0]


@pytest.mark.parametrize(("scale", "passes"), [(1.0, 1), (65536.0, 1), (1 / 3, 3)])
def test_by_hand_whatever_the_loss_is_scaled_by(scale, passes):
    x, unshared = leaf([1.0, 2.0]), leaf(5.0)
    found = read(lambda: (x @ x + unshared**2, -3 * x[0]), [x, unshared], scale, passes)
    # f is (2, 4), and p is (-1.5, 0).
    assert_near(found, [20**0.5, 3, 3 / 2.25])


def test_a_penalty_is_not_taken_for_a_steeper_constraint():
    x = leaf([1.0, 2.0])
    assert_near(read(lambda: (x @ x, 3 * x[0]), [x], penalty=7.0)[1], 3)


def test_the_pieces_of_a_split_count_as_one_tensor():
    x = leaf([1.0, 2.0])

    def terms():
        first, second = (10 * x).chunk(2)
        return 4 * first.sum(), 3 * second

    assert_near(read(terms, [x]), [4, 3, 0])


def test_the_points_of_a_differential_equation_do_not_count():
    x, points = leaf([2.0]), leaf([3.0])
    assert_near(read(lambda: ((x * points).sum(), x + 100 * points), [x])[:2], [3, 1])


def test_complex_gradients():
    z = torch.tensor([3 + 4j], dtype=torch.cdouble, requires_grad=True)
    assert_near(read(lambda: (z.abs().square().sum(), -z.imag), [z]), [10, 1, 16])


@pytest.mark.host_only
@pytest.mark.parametrize("tied", [False, True])
def test_sparse_gradients_by_hand(tied):
    table = nn.Embedding(5, 1, sparse=True).double()

    def terms():
        loss = 3 * table(torch.tensor([0, 1, 1])).sum() + (0 * table.weight.sum() if tied else 0)
        return loss, -2 * table(torch.tensor([1])).sum()

    assert_near(read(terms, table.parameters()), [45**0.5, 2, 6])


class OnePass(torch.autograd.Function):
    """As a fused kernel does, this writes the gradient into what it has saved."""

    @staticmethod
    def forward(ctx, outputs):
        ctx.kept = 2 * outputs
        return outputs.square()

    @staticmethod
    def backward(ctx, gradient):
        return vars(ctx).pop("kept").mul_(gradient)


def selective(model):
    policy = checkpoints.create_selective_checkpoint_contexts
    contexts = partial(policy, [torch.ops.aten.addmm.default])
    return lambda x: checkpoint(model, x, use_reentrant=False, context_fn=contexts)


def checkpointed(reentrant):
    return lambda model: (
        lambda x: model[2:](checkpoint(model[:2], x.requires_grad_(), use_reentrant=reentrant))
    )


def compiled(model):
    torch.compiler.reset()
    return torch.compile(model, backend="aot_eager")


WRAPS = [lambda model: model, checkpointed(False), checkpointed(True), selective, compiled]


@pytest.mark.host_only
@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("second_pass", [False, True])
@pytest.mark.parametrize("wrap", WRAPS)
def test_gradients_buffers_and_random_numbers_keep_their_bits(wrap, second_pass, half):
    found = []
    for unit in (None, 1.0):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 2))
        lagrangian, called = ConstrainedLoss(2, initial=0.5, unit=unit), wrap(model)
        opt, scaler = HiBSA(model.parameters(), lagrangian), torch.amp.GradScaler("cpu", 256.0)
        with torch.autocast("cpu", torch.float16, enabled=half, cache_enabled=False):
            outputs = called(torch.randn(16, 4))
            outputs.retain_grad()
            bounded = called(torch.randn(16, 4)) if second_pass else outputs
            loss = lagrangian(OnePass.apply(outputs.float()).mean(), bounded.float().mean(0) + 1)
        scaler.scale(loss).backward()
        tensors = [outputs.grad, *(p.grad for p in model.parameters()), *model.buffers()]
        found.append([tensor.tolist() for tensor in (*tensors, torch.rand(1))])
        scaler.step(opt)
        assert lagrangian.statistics["shared"][0, 0] == (unit is None)
    assert found[0] == found[1]


def train(wrap, second_pass, dtype=None):
    model, lagrangian = small_model(), ConstrainedLoss(1)
    opt, called = HiBSA(model.parameters(), lagrangian, 0.02), wrap(model)
    for inputs, targets, _ in batches(12):
        opt.zero_grad()
        with torch.autocast("cpu", dtype, enabled=dtype is not None):
            outputs = called(inputs).float()
            bounded = called(-inputs) if second_pass else outputs
            loss = lagrangian((outputs - targets).square().mean(), bounded.mean() + 1)
        loss.backward()
        opt.step()
    return lagrangian.weights


@pytest.mark.parametrize(
    ("wrap", "second_pass"),
    [(checkpointed(False), True), (checkpointed(True), False), (compiled, False), (compiled, True)],
)
def test_checkpointed_and_compiled_models_get_the_plain_multipliers(wrap, second_pass):
    assert_near(train(wrap, second_pass), train(lambda model: model, second_pass), 1e-5)


@pytest.mark.parametrize("second_pass", [False, True])
def test_autocast_gets_nearly_the_plain_multipliers(second_pass):
    narrow, plain = (train(lambda m: m, second_pass, dtype) for dtype in (torch.bfloat16, None))
    assert narrow.item() == pytest.approx(plain.item(), rel=0.05)


@pytest.mark.host_only
def test_float16_is_read_once_the_first_multipliers_are_large_enough():
    narrow, plain = (train(lambda m: m, False, dtype).item() for dtype in (torch.float16, None))
    assert narrow == pytest.approx(plain, rel=0.5)


@pytest.mark.host_only
@pytest.mark.parametrize("bound", [1, 9])
def test_few_steps_of_a_long_run_are_read(bound):
    x, lagrangian = leaf([0.0]), ConstrainedLoss(1)
    opt = HiBSA([x], lagrangian, 0.1)
    with mock.patch.object(reading, "_feeders", wraps=reading._feeders) as spy:
        for _ in range(600):
            opt.step(lambda: lagrangian((x - 3).square().sum(), x - bound))
    assert 60 <= spy.call_count <= 80


def test_a_reading_keeps_no_graph_alive():
    x, lagrangian = leaf([0.0]), ConstrainedLoss(1, initial=1.0)
    opt, saved = HiBSA([x], lagrangian), torch.ones(1)
    gone = weakref.ref(saved)
    gc.disable()
    try:
        lagrangian((x * saved).sum(), x - 1)
        del saved
        assert gone() is None
    finally:
        gc.enable()
    assert opt.iteration == 0


@pytest.mark.parametrize("unit", [None, 3e3])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_with_nothing_to_read_it_warns_once_or_takes_the_unit(unit, start):
    x, lagrangian = leaf([start]), ConstrainedLoss(1, unit=unit)
    opt = HiBSA([x], lagrangian, 1e-4)

    def terms(x):
        return 1e3 * (x - 3).square().sum() + 1e5, x - 1

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        for _ in range(1200):
            opt.zero_grad()
            lagrangian(*checkpoint(terms, x, use_reentrant=True)).backward()
            opt.step()
    assert ["cannot read" in str(w.message) for w in caught] == [True] * (unit is None)
    assert_near(torch.cat([x, lagrangian.weights / 1e3]), [1, 4], 0.02)


@pytest.mark.parametrize("unit", [0, -1.0, torch.inf, {"b": 1.0}])
def test_a_bad_unit_is_refused(unit):
    with pytest.raises(ValueError, match="unit=.* for a must be|unknown constraint 'b'"):
        ConstrainedLoss(["a"], unit=unit)
