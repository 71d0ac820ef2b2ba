import pytest
import torch

from hibsa_torch import ConstrainedLoss, HiBSA
from tests.helpers import assert_near, leaf


@pytest.mark.parametrize("wrap", [torch.optim.SGD, torch.optim.Adam])
def test_ends_feasible_with_the_right_multipliers(wrap):
    # min |x - (3, 3, 0)|^2 with x0 <= 1, x2 <= 5 and x1 = 4 has multipliers 4, 0 and -2.
    x, lagrangian = leaf([0.0] * 3), ConstrainedLoss(inequalities=2, equalities=1)
    opt = HiBSA(wrap([x], lr=0.02), lagrangian)
    for _ in range(1500):
        opt.zero_grad()
        loss = (x - torch.tensor([3.0, 3.0, 0.0])).square().sum()
        lagrangian(loss, [x[0] - 1, x[2] - 5], x[1] - 4).backward()
        opt.step()
    assert_near(x, [1, 4, 0], 1e-4)
    assert_near(lagrangian.weights, [4, 0, -2], 1e-3)


def test_bad_input():
    x = leaf([0.0, 0.0])
    with pytest.raises(ValueError, match="expected 1 inequalities, got 2"):
        ConstrainedLoss(1)(x.sum(), x)
    with pytest.raises(ValueError, match="must be a scalar"):
        ConstrainedLoss(2)(x, x)
    with pytest.raises(ValueError, match="at least 1, got 0"):
        ConstrainedLoss()
