import copy

import pytest
import torch
from torch import nn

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
