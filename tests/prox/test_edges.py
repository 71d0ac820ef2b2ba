import math

import pytest
import torch

from hibsa_torch import prox
from hibsa_torch.updates import apply_prox
from tests.helpers import assert_near

ON_SIMPLEX = [prox.Simplex(), prox.CappedSimplex(0.3), prox.SquaredPull(1), prox.KLPull(1)]
ALONG = [prox.Simplex, prox.Ball, prox.Budget, prox.GroupL2, prox.CappedSimplex, prox.KLPull]


@pytest.mark.parametrize("operator", ON_SIMPLEX, ids=repr)
@pytest.mark.parametrize("scale", [0.0, 1e-4, 1.0, 1e9])
@pytest.mark.parametrize("size", [4, 5000])
def test_weights_sum_to_one_at_any_scale(operator, scale, size):
    weights = operator(scale * torch.randn(3, size) + scale, 0.1)
    assert (weights >= 0).all()
    assert_near(weights.sum(-1), torch.ones(3), 1e-4)


def test_capped_simplex_gives_the_cvar():
    losses = torch.randn(10).double()
    weights = prox.CappedSimplex(1 / 3)(1e6 * losses)
    assert_near(weights @ losses, losses.topk(3).values.mean())


def test_capped_simplex_of_one_point():
    assert_near(prox.CappedSimplex(1 / 7)(torch.randn(7).double()), [1 / 7] * 7)


@pytest.mark.parametrize("weight", [1e-6, 1e-2, 1.0, 1e4])
def test_kl_pull_meets_its_optimality_condition(weight):
    point = torch.randn(2000).double() * min(weight, 1)
    y = prox.KLPull(weight)(point, 2.0)
    multiplier = point - y - weight * y.log()
    assert multiplier.max() - multiplier.min() < 1e-10 * weight


@pytest.mark.parametrize("kind", ALONG)
def test_dim(kind):
    point = torch.randn(4, 3).double()
    assert_near(kind(0.6, dim=0)(point), kind(0.6)(point.T).T)
    assert_near(kind(0.6, dim=None)(point), kind(0.6)(point.flatten()).view(4, 3))


@pytest.mark.parametrize("kind", [prox.Simplex, prox.Ball, prox.Budget, prox.GroupL2])
def test_one_value_for_each_vector(kind):
    point, values = torch.randn(3, 3).double(), torch.tensor([0.0, 0.5, 2.0])
    rows = torch.stack([kind(value)(row) for value, row in zip(values, point, strict=True)])
    assert_near(kind(values)(point), rows)
    assert_near(kind(values[:, None])(point), rows)
    assert_near(kind(values, dim=0)(point.T), rows.T)
    assert_near(kind(values)(point.expand(2, 3, 3))[1], rows)


@pytest.mark.parametrize("operator", [prox.Box(-1, 0.2), prox.L1(0.3, within=prox.NonNegative())])
def test_multi_tensor_form_equals_one_at_a_time(operator):
    points = [torch.randn(4), torch.randn(2, 3), torch.randn(())]
    for together, point in zip(apply_prox(operator, points, 0.5), points, strict=True):
        assert_near(together, operator(point, 0.5), 1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: prox.Box(2, 1), "box is empty: low=2.0, high=1.0"),
        (lambda: prox.Box(math.nan, 1), "low must not be NaN"),
        (lambda: prox.Ball(-1), "radius .* got -1"),
        (lambda: prox.Budget([1, math.nan]), "total .* got nan"),
        (lambda: prox.L1(-2), "weight .* got -2"),
        (lambda: prox.L1(1)(torch.ones(2), -1.0), "step .* got -1"),
        (lambda: prox.CappedSimplex(0.2)(torch.ones(4)), "empty: the caps sum to 0.8"),
        (lambda: prox.KLPull(1, [0.5, 0.6]), "prior must sum to 1, got a sum of 1.1"),
        (lambda: prox.KLPull(1, [1.0, 0.0]), "prior must be positive"),
        (lambda: prox.GroupL2(1, within=prox.Box(-1, 1)), "no exact prox"),
        (lambda: prox.GroupL2(1, within=prox.Ball(1, dim=0)), "no exact prox"),
        (lambda: prox.L1(1, within=prox.GroupL2(1)), "no exact prox"),
        (lambda: prox.Ball([1, 2])(torch.ones(3, 2)), r"radius has shape \(2,\)"),
        (lambda: prox.Simplex()(torch.ones(2, dtype=torch.cfloat)), "got torch.complex64"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
