import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.nn.utils import rnn
from torch.utils.checkpoint import checkpoint

from hibsa_torch import prox, worst_perturbation
from tests.helpers import assert_near


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e10])
def test_a_linear_loss_gets_the_closed_form_in_each_set(steps, unit):
    slopes = torch.randn(4, 3, 5)
    lengths = slopes.square().sum((1, 2), keepdim=True).sqrt()
    radii = torch.tensor([1.0, 2, 3, 0])
    for within, expected in (
        (prox.Box(-0.1, 0.3), torch.where(slopes > 0, 0.3, -0.1)),
        (prox.Ball(radii), radii[:, None, None] * slopes / lengths),
        (prox.Ball(2, dim=2), 2 * slopes / slopes.norm(dim=2, keepdim=True)),
    ):
        found = worst_perturbation(lambda d: unit * (slopes * d).sum(2), slopes, within, steps)
        assert_near(found, expected, 1e-5)


@pytest.mark.parametrize("within", [prox.Box(-0.3, 0.3), prox.Ball(1.0)], ids=repr)
def test_the_result_is_in_the_set_and_the_bounds(within):
    images, model = torch.rand(16, 20), nn.Sequential(nn.Linear(20, 9), nn.Tanh(), nn.Linear(9, 1))
    delta = worst_perturbation(
        lambda d: model(images + d), images, within, bounds=(0, 1), random_start=True
    )
    assert_near(within(delta), delta, 1e-6)
    assert_near((images + delta).clamp(0, 1), images + delta, 1e-6)
    assert (model(images + delta) > model(images)).all()


@pytest.mark.parametrize("curvature", [-30.0, -1.0, 0.0, 1.0])
def test_a_penalty_gives_the_maximiser_of_a_quadratic(curvature):
    slopes = torch.randn(3, 4).double()
    found = worst_perturbation(
        lambda d: slopes * d + curvature / 2 * d * d, slopes, None, 20, penalty=4
    )
    assert_near(found, slopes / (4 - curvature), 1e-8)


def test_the_model_is_left_alone():
    model, inputs = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)), torch.randn(8, 3)
    before = copy.deepcopy(model.state_dict())
    with torch.no_grad():
        delta = worst_perturbation(lambda d: model(inputs + d).exp(), inputs, prox.Ball(1))
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert {param.grad for param in model.parameters()} == {None}
    assert delta.any()
    assert not delta.requires_grad


@pytest.mark.parametrize("size", [1e-9, 1e3])
def test_float16_neither_hides_nor_overflows_a_gradient(size):
    layer, inputs = nn.Linear(3, 1), torch.zeros(2, 3)
    with torch.autocast("cpu", torch.float16):
        delta = worst_perturbation(
            lambda d: size * layer(inputs + d).float(), inputs, prox.Box(-1, 1), 4
        )
    assert_near(delta, layer.weight.sign().expand(2, 3), 0)


@pytest.mark.parametrize(
    ("losses_of", "within", "message"),
    [
        (lambda d: d.mean(), prox.Ball(1), "reduction='none'"),
        (lambda d: torch.ones(2), prox.Ball(1), "do not depend on the perturbation"),
        (lambda d: d, prox.Box(0, None), "needs a finite Box"),
    ],
)
def test_refusals(losses_of, within, message):
    with pytest.raises(ValueError, match=message):
        worst_perturbation(losses_of, torch.ones(2, 3), within)


def with_norms():
    torch.manual_seed(0)
    norms = nn.BatchNorm1d(2, momentum=None), nn.InstanceNorm1d(2, track_running_stats=True)
    return nn.Sequential(nn.Conv1d(2, 2, 1), *norms, nn.Tanh(), nn.Flatten(), nn.Linear(6, 1))


@pytest.mark.host_only
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("how", ["twice", "checkpoint", "compiled model", "compiled loss"])
def test_running_statistics_stay_however_the_model_is_called(how):
    if "compiled" in how and torch.__version__ < "2.6":
        pytest.skip("torch.compile traces function modes from 2.6 on")
    torch.compiler.reset()
    model, inputs, counter = (
        with_norms(),
        torch.randn(8, 2, 3),
        CompileCounterWithBackend("aot_eager"),
    )
    model[1].momentum = 0.1 if "compiled" in how else None
    called = {
        "twice": lambda x: (model(x) + model(x)) / 2,
        "checkpoint": lambda x: checkpoint(model, x, use_reentrant=False),
        "compiled model": torch.compile(model, backend=counter, fullgraph=True),
    }.get(how, model)

    def losses_of(delta):
        return called(inputs + delta)

    expected = worst_perturbation(lambda d: model(inputs + d), inputs, prox.Ball(0.1), 3)
    losses_of = torch.compile(losses_of, backend=counter, disable=how != "compiled loss")
    for _ in range(3):
        assert_near(worst_perturbation(losses_of, inputs, prox.Ball(0.1), 3), expected, 1e-5)
    torch.testing.assert_close(model.state_dict(), with_norms().state_dict(), atol=0, rtol=0)
    assert counter.frame_count == ("compiled" in how)


def test_another_threads_model_goes_on_learning():
    other, inputs = nn.BatchNorm1d(4), torch.randn(8, 4)

    def losses_of(delta):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(other, inputs).result()
        return delta.sum(1)

    worst_perturbation(losses_of, inputs, prox.Ball(1), 5)
    assert other.num_batches_tracked == 5


@pytest.mark.host_only
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_a_recurrent_layer_in_eval_mode_is_attacked_without_dropout(kind, packed):
    layer, inputs = kind(2, 3, 2, dropout=0.9, batch_first=True).eval(), torch.randn(4, 5, 2)

    def losses_of(delta):
        if not packed:
            return layer(inputs + delta)[0].sum((1, 2))
        outputs = layer(rnn.pack_padded_sequence(inputs + delta, [5] * 4, True))[0]
        return rnn.pad_packed_sequence(outputs, True)[0].sum((1, 2))

    (slopes,) = torch.autograd.grad(losses_of(zeros := (0 * inputs).requires_grad_()).sum(), zeros)
    assert_near(worst_perturbation(losses_of, inputs, prox.Box(-1, 1), 1), slopes.sign(), 0)


def test_a_batch_from_inference_mode():
    model = nn.Linear(5, 3)
    with torch.inference_mode():
        inputs, labels = torch.rand(6, 5), torch.randint(3, (6,))

        def losses_of(delta):
            return nn.functional.cross_entropy(model(inputs + delta), labels, reduction="none")

        delta = worst_perturbation(losses_of, inputs, prox.Box(-0.1, 0.1))
        assert (losses_of(delta) > losses_of(0 * delta)).all()


@pytest.mark.parametrize(("within", "order"), [(prox.Box(-1, 1), 1), (prox.Ball(1), 2)], ids=repr)
def test_a_consistency_loss_and_an_entry_without_a_derivative(within, order):
    torch.manual_seed(0)
    slopes, inputs = torch.randn(7), torch.zeros(16, 8)
    delta = worst_perturbation(lambda d: (d[:, 1:] @ slopes).square(), inputs, within)
    assert ((delta[:, 1:] @ slopes).abs() > 0.95 * slopes.norm(order)).all()
    delta = worst_perturbation(
        lambda d: d[:, 1:] @ slopes + d[:, 0].square().sqrt(), inputs, within
    )
    assert_near(delta[:, 1:] @ slopes, slopes.norm(order).expand(16), 1e-5)


@torch.no_grad()
def test_an_attack_that_cannot_work_says_so():
    inputs, box = torch.tensor([[0.5], [1.5], [2.5]]), prox.Box(-0.1, 0.1)
    with pytest.raises(ValueError, match="2 entries of the inputs lie outside bounds"):
        worst_perturbation(lambda d: d, inputs, box, bounds=(0, 1))
    with pytest.warns(UserWarning, match="no gradient for 1 samples"):
        worst_perturbation(lambda d: (inputs + d).clamp(max=2), inputs, box)
