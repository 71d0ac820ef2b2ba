"""With no options the result is right. Any option asks for the paper's step."""

import pytest
import torch
from torch import optim

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach, prox
from tests.helpers import assert_near, leaf, through_disk


def run(kind, attached=False, **options):
    x, loss = leaf([0.0]), kind(2)
    opt = optim.SGD([x], 0.02)
    opt = (attach(opt, loss, **options), opt)[1] if attached else HiBSA(opt, loss, **options)

    def go(steps):
        for _ in range(steps):
            opt.zero_grad()
            if kind is RobustLoss:
                loss(torch.cat([x.square(), 4 * (x - 3).square()])).backward()
            else:
                loss((x - 3).square().sum(), [0.1 * x - 0.1, -x - 5]).backward()
            opt.step()
        return torch.cat([x, loss.weights]).detach()

    return x, opt, go


each_loss = pytest.mark.parametrize("kind", [RobustLoss, ConstrainedLoss])
each_driver = pytest.mark.parametrize("attached", [False, True])


@each_driver
@pytest.mark.parametrize(("kind", "optimum"), [(RobustLoss, 2), (ConstrainedLoss, 1)])
def test_a_loss_reaches_its_optimum(kind, optimum, attached):
    assert run(kind, attached)[2](1200)[0].item() == pytest.approx(optimum, abs=0.02)


def test_a_plain_multiplier_reaches_the_saddle_point():
    x, y = leaf(0.0), leaf(0.0)
    opt = HiBSA([x], [y], max_prox=prox.NonNegative())
    for _ in range(2000):
        opt.step(lambda: (x - 3).square() + y * (x - 1))
    assert_near(torch.stack([x, y]), [1, 4], 0.05)


@each_driver
@pytest.mark.parametrize(("kind", "rho"), [(RobustLoss, 0.01), (ConstrainedLoss, 1.0)])
@pytest.mark.parametrize("options", [{"gamma": 0.5}, {"recenter": 0.1}])
def test_gamma_or_recenter_asks_for_the_papers_step(kind, rho, options, attached):
    found, expected = run(kind, attached, **options), run(kind, attached, rho=rho, **options)
    assert_near(found[2](20), expected[2](20), 0)


def test_so_does_a_prox_that_auto_cannot_take():
    ball = {"max_prox": prox.Ball(0.5)}
    assert_near(
        run(ConstrainedLoss, **ball)[2](30), run(ConstrainedLoss, rho=1.0, **ball)[2](30), 0
    )


@each_loss
@each_driver
@pytest.mark.parametrize("options", [{}, {"rho": 0.05}, {"gamma": 0.3, "recenter": 0.1}])
def test_a_saved_run_goes_on_with_its_own_settings(kind, attached, options):
    (x, opt, go), (new_x, new_opt, resume) = run(kind, attached, **options), run(kind, attached)
    go(20)
    new_x.data.copy_(x)
    new_opt.load_state_dict(through_disk(opt.state_dict()))
    assert_near(resume(20), go(20), 0)


@each_driver
def test_a_missing_schedule_function_is_refused(attached):
    _, opt, go = run(RobustLoss, attached, gamma=lambda r: 1 / r)
    go(2)
    with pytest.raises(ValueError, match="gamma function of your own"):
        run(RobustLoss, attached)[1].load_state_dict(opt.state_dict())
