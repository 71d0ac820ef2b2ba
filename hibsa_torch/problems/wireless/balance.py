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
# So many rounds of the fixed point cost about one Newton step, and save three or four.
FIRST_ROUNDS = 15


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


class NewtonStep:
    """The linearised problem at these powers, under the limits `limits @ powers <= 1`."""

    def __init__(self, levels: Levels, powers: Tensor, limits: Tensor) -> None:
        self._powers, self._limits = powers, limits
        spread = levels.values.mean(-1, keepdim=True) - levels.values
        self._factors = torch.linalg.lu_factor_ex(levels.jacobian)[:2]
        both = torch.linalg.lu_solve(
            *self._factors, torch.stack([spread, torch.ones_like(spread)], -1)
        )
        loads = limits * powers[..., None, :]
        used = loads.sum(-1, keepdim=True)
        self._slopes = (loads / used).nan_to_num(0)
        at_mean, per_level = (self._slopes @ both).unbind(-1)
        rise, self._tightest = (-(used[..., 0].log() + at_mean) / per_level).min(-1, keepdim=True)
        self._move = both[..., 0] + rise * both[..., 1]

    def next_powers(self) -> Tensor:
        """They meet the tightest limit with equality."""
        factors = self._move.clamp(-LONGEST_STEP, LONGEST_STEP).exp()
        return to_the_limit(self._powers * factors, self._limits)

    def multipliers(self) -> tuple[Tensor, Tensor]:
        """Return the users' multipliers, and each limit's."""
        row = self._slopes.take_along_dim(self._tightest[..., None], -2)
        y = torch.linalg.lu_solve(*self._factors, row.mT, adjoint=True)[..., 0].clamp(min=0)
        total = y.sum(-1, keepdim=True)
        prices = torch.zeros_like(self._slopes[..., 0]).scatter(-1, self._tightest, 1 / total)
        return y / total, prices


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
        step = NewtonStep(levels, powers, limits)
        # At the limit, the optimum lies between the least level and the largest.
        if not (levels.values.amax(-1) - levels.values.amin(-1) > accuracy).any():
            break
        powers = step.next_powers()
    return powers, *step.multipliers()


def near_equal_sinr(direct: Tensor, heard: Tensor, noise: Tensor) -> Tensor:
    """Return a start for `balanced`: powers of at most 1, for gains `heard[i, k]` from k to i."""
    coupling, floor = (heard / direct[..., None]).mT.contiguous(), (noise / direct)[..., None, :]
    powers = torch.ones_like(floor)
    for _ in range(FIRST_ROUNDS):
        # Half a step in the logarithms, since two strong neighbours would otherwise take turns.
        powers = (powers @ coupling).add_(floor).mul_(powers).sqrt_()
        powers /= powers.amax(-1, keepdim=True)
    return powers[..., 0, :]


def to_the_limit(powers: Tensor, limits: Tensor) -> Tensor:
    return powers / (limits * powers[..., None, :]).sum(-1).amax(-1, keepdim=True)
