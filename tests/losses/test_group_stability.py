"""`rho="auto"` must not make group weights oscillate, however fast the model follows them."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from hibsa_torch import HiBSA, RobustLoss
from hibsa_torch.losses.rules.group_gain import LEAST_GAP
from tests.helpers import leaf

FAST = {
    "plain": partial(torch.optim.SGD, lr=0.1),
    "momentum": partial(torch.optim.SGD, lr=0.01, momentum=0.9),
}


def bowls(seed, groups):
    """Return the groups' losses at x, and SciPy's least worst loss."""
    generator = torch.Generator().manual_seed(seed)
    centers = torch.randn(groups, 3, generator=generator)
    slopes = 0.5 + 3 * torch.rand(groups, generator=generator)

    def losses_at(x):
        return slopes * (x - centers).square().sum(-1)

    below = {"type": "ineq", "fun": lambda z: z[3] - losses_at(torch.tensor(z[:3])).numpy()}
    return losses_at, minimize(lambda z: z[3], np.zeros(4), constraints=below, tol=1e-10).fun


def worst_losses(make, robust, losses_at, steps, noise=0.0):
    x, path = leaf([0.0] * 3, torch.float32), []
    opt = HiBSA(make([x]), robust, rho="auto")
    for _ in range(steps):
        opt.step(lambda: robust(losses_at(x + noise * torch.randn(robust.num_groups, 3))))
        path.append(losses_at(x.detach()).max())
    return torch.stack(path)


@pytest.mark.host_only
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("optimizer", FAST)
def test_regrets_on_noisy_batches_stay_near_their_optimum(optimizer, seed):
    losses_at, best = bowls(seed, 3)
    path = worst_losses(FAST[optimizer], RobustLoss(3, reference=0), losses_at, 1200, noise=0.05)
    assert path[600:].mean() < 1.1 * best


@pytest.mark.host_only
@pytest.mark.parametrize("reference", [None, 0])
@pytest.mark.parametrize(("seed", "groups"), [(0, 2), (4, 2), (5, 3), (8, 2)])
def test_exact_batches_do_not_burst_again_and_again(seed, groups, reference):
    losses_at, best = bowls(seed, groups)
    path = worst_losses(FAST["momentum"], RobustLoss(groups, reference=reference), losses_at, 2000)
    assert path[1000:].mean() < 1.02 * best


@pytest.mark.host_only
@pytest.mark.parametrize("reference", [None, 0])
def test_a_resonance_stays_below_the_gaps_that_the_rule_counts(reference):
    losses_at, best = bowls(3, 5)  # its weights take thousands of steps to settle
    path = worst_losses(FAST["momentum"], RobustLoss(5, reference=reference), losses_at, 2000)
    assert path[1000:].mean() < (1 + LEAST_GAP) * best


@pytest.mark.host_only
def test_a_wide_gap_on_exact_batches_keeps_its_progress():
    losses_at, best = bowls(6, 4)
    path = worst_losses(FAST["plain"], RobustLoss(4), losses_at, 1500)
    assert path[-1] < 1.01 * best
