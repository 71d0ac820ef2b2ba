"""Equal weighted rates on one channel, by Newton's method on the logarithms of the powers.

Each rate's logarithm is concave in them, rises with the user's own power and falls with the
others'. So the Jacobian is an M-matrix, and the linearised problem has a closed form.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

MOST_STEPS = 60
# Far from the solution a rate saturates, and its linearisation asks for absurd powers.
LONGEST_STEP = 10.0
# Keeps the Jacobian regular where the noise is below the interference's rounding.
LEAST_NOISE_SHARE = 1e-14
BALANCED = 1e-12


class Levels(NamedTuple):
    """The logarithms of the weighted rates, and their Jacobian in those of the powers."""

    values: Tensor
    jacobian: Tensor


def levels_of(sinr: Tensor, shares: Tensor, weights: Tensor) -> Levels:
    """`shares[i, k]` is minus the elasticity of user i's SINR in the interference from k."""
    nats = sinr.log1p()
    identity = (1 + LEAST_NOISE_SHARE) * torch.eye(sinr.shape[-1]).to(sinr)
    elasticity = sinr / ((1 + sinr) * nats)
    return Levels((weights * nats).log(), elasticity[..., None] * (identity - shares))


def newton_step(levels: Levels, powers: Tensor, limits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the next powers, the users' multipliers, and each limit's.

    The limits are `limits @ powers <= 1`. The next powers meet the tightest with equality.
    """
    spread = levels.values.mean(-1, keepdim=True) - levels.values
    factors, pivots, _ = torch.linalg.lu_factor_ex(levels.jacobian)
    both = torch.linalg.lu_solve(
        factors, pivots, torch.stack([spread, torch.ones_like(spread)], -1)
    )
    loads = limits * powers[..., None, :]
    used = loads.sum(-1, keepdim=True)
    slopes = (loads / used).nan_to_num(0)
    at_mean, per_level = (slopes @ both).unbind(-1)
    rise, tightest = (-(used[..., 0].log() + at_mean) / per_level).min(-1, keepdim=True)
    step = (both[..., 0] + rise * both[..., 1]).clamp(-LONGEST_STEP, LONGEST_STEP)
    row = slopes.gather(-2, tightest[..., None].expand(*tightest.shape, powers.shape[-1]))
    y = torch.linalg.lu_solve(factors, pivots, row.mT, adjoint=True)[..., 0].clamp(min=0)
    total = y.sum(-1, keepdim=True)
    prices = torch.zeros_like(per_level).scatter(-1, tightest, 1 / total)
    return to_the_limit(powers * step.exp(), limits), y / total, prices


def balanced(
    levels_at: Callable[[Tensor], Levels],
    powers: Tensor,
    limits: Tensor,
    accuracy: float = BALANCED,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the powers that maximise the least weighted rate, and the multipliers."""
    powers = to_the_limit(powers, limits)
    for _ in range(MOST_STEPS):
        levels = levels_at(powers)
        following, y, prices = newton_step(levels, powers, limits)
        # At the limit, the optimum lies between the least level and the largest.
        if not (levels.values.amax(-1) - levels.values.amin(-1) > accuracy).any():
            break
        powers = following
    return powers, y, prices


def to_the_limit(powers: Tensor, limits: Tensor) -> Tensor:
    return powers / (limits * powers[..., None, :]).sum(-1).amax(-1, keepdim=True)
