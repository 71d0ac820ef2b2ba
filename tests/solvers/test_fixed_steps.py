import pytest
import torch

from hibsa_torch import FixedSteps, HiBSA, prox, solve
from tests.helpers import assert_near, leaf

pytestmark = pytest.mark.usefixtures("float64")


def f(x, y):
    return y @ (x[0] * x[1]).sin() - (y**4).sum() + x[0] @ x[0]


@pytest.mark.parametrize(
    "options",
    [
        {"recenter": 0.2},
        {"inner_steps": 4},
        {"min_surrogate": lambda s: s.anchor - (s.gradient + s.y[0] * s.x[0]) / (9 + s.weight)},
        {"max_surrogate": lambda s: (s.gradient + s.weight * s.anchor) / 7, "recenter": 0.5},
    ],
    ids=lambda options: next(iter(options)),
)
def test_iterates_equal_the_optimizers(options):
    options = {"lr": 0.1, "rho": 0.3, "beta": lambda r: r / 2, "recenter": 0.0} | options
    a, b, y = (leaf(torch.rand(3)) for _ in range(3))
    proxes, seen = [prox.L1(0.05), prox.Ball(0.5)], []
    steps = FixedSteps(**options)
    solve(f, [a, b], y, proxes, prox.Box(0, 1), 0.0, 15, steps=steps, callback=seen.append)
    blocks = [{"params": a, "prox": proxes[0]}, {"params": b, "prox": proxes[1]}]
    opt = HiBSA(blocks, [y], max_prox=prox.Box(0, 1), **options)
    assert len(seen) == 15
    for result in seen:
        opt.step(lambda: f([a, b], y))
        assert_near(torch.cat([*result.x, result.y]), torch.cat([a, b, y]))
