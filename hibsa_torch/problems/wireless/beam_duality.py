"""A start for beamforming that is usually the solution, from uplink-downlink duality.

At a stationary point each beam is the leading generalised eigenvector of its own covariance against
the priced interference that it causes, plus the price of its power. So three updates take turns:
the powers, under one budget that weighs the users' by their prices; the directions; and the prices.
Powers are shares of the budgets.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...solvers.rows import Rows
from .balance import Levels, NewtonStep, balanced, levels_of
from .covariances import received_powers
from .outage import outage_factor

# Slower instances are left to the general solver.
MOST_ROUNDS = 150
# A price moves by this share of all that a unit of the user's power costs, times its excess.
# The share grows while the moves keep their direction and falls when they turn, as in Rprop.
FIRST_SHARE, FASTER, SLOWER = 1.5, 1.1, 0.5
# While the powers answer by less than this share of their excess, the share grows faster.
DEAF, MUCH_FASTER = 0.03, 2.0
# A price falls by at most this factor in a round, and stays above this share of their sum. Near
# zero, a deep null makes the powers swing wildly.
DEEPEST_CUT, LEAST_PRICE = 3.0, 1e-12
# The estimate of the gap must fall short of the tolerance by this power of it. The last digits are
# cheap, and the estimate is rough.
MARGIN = 0.2
# Steps of the power method in a round. The directions go on from those of the round before.
POWER_STEPS = 4


@dataclass
class _Search(Rows):
    forms: Tensor
    factors: Tensor | None
    own: Tensor
    noise: Tensor
    outage: Tensor
    weights: Tensor
    directions: Tensor
    powers: Tensor
    prices: Tensor
    share: Tensor
    excess: Tensor
    last_move: Tensor
    y: Tensor
    rows: Tensor

    def link_gains(self) -> Tensor:
        """Return the mean power at receiver i from a unit of power of k, as [i, k]."""
        if self.factors is not None:
            return received_powers(self.directions, self.factors).mT
        outer = as_forms(self.directions[..., :, None] * self.directions.conj()[..., None, :])
        return (outer[..., None, :] @ self.forms.mT)[..., 0, :].mT.clamp(min=0)

    def levels(self, gains: Tensor, powers: Tensor) -> tuple[Levels, Tensor]:
        """Also return minus the derivative of each level in each interference."""
        received = gains * powers[:, None]
        signal = received.diagonal(0, 1, 2).clone()
        received.diagonal(0, 1, 2).zero_()
        xi = outage_factor(received, self.noise, self.outage)
        harms = 1 / (1 + received * xi[..., None])
        harms /= (self.noise + (received * harms).sum(-1))[..., None]
        levels = levels_of(xi * signal, received * harms, self.weights)
        harms.diagonal(0, 1, 2).zero_()
        return levels, levels.jacobian.diagonal(0, 1, 2)[..., None] * harms

    def advance(self) -> Tensor:
        """Take one round, and return about the gap that it began with."""
        gains, antennas = self.link_gains(), self.directions.shape[-1]
        levels, harms = self.levels(gains, self.powers)
        limit = self.prices / self.prices.sum(-1, keepdim=True)
        step = NewtonStep(levels, self.powers, limit[:, None])
        self.powers, (self.y, total) = step.next_powers(), step.multipliers()

        harms, excess = self.y[..., None] * harms, self.powers.log()
        prices = total * limit
        before, after = ((e * self.last_move).sum(-1, keepdim=True) for e in (self.excess, excess))
        faster = torch.where((after - before).abs() < DEAF * before, MUCH_FASTER, FASTER)
        largest = (DEEPEST_CUT - 1) / excess.amax(-1, keepdim=True).clamp(min=LEAST_PRICE)
        self.share = self.share.minimum(largest) * torch.where(after < 0, SLOWER, faster)
        move = self.share * (prices + (harms * gains).sum(1)) * excess
        self.prices = (prices + move).maximum(prices / DEEPEST_CUT).maximum(LEAST_PRICE * total)
        self.excess = excess
        self.last_move = self.prices / self.prices.sum(-1, keepdim=True) - limit

        cost = _as_matrices((harms.mT[..., None, :] @ self.forms)[..., 0, :], antennas)
        cost.diagonal(0, -2, -1).add_(self.prices[..., None])
        turn, turned = torch.linalg.solve_ex(cost, self.own).result, self.directions
        for _ in range(POWER_STEPS):
            turned = (turn * turned[..., None, :]).sum(-1)
        turned = turned / _lengths(turned)
        moved, self.directions = _lengths(turned - self.directions)[..., 0], turned
        # Once the powers are cut to their budgets, this much is left of a priced user's.
        slack = torch.minimum(excess.amax(-1, keepdim=True) - excess, 2 * prices)
        return torch.linalg.vector_norm(torch.cat([slack, 2 * self.y * moved], -1), dim=-1)


def dual_start(
    forms: Tensor,
    factors: Tensor,
    radius: Tensor,
    noise: Tensor,
    outage: Tensor,
    weights: Tensor,
    start: Tensor,
    *,
    tol: float,
) -> tuple[Tensor, Tensor]:
    """Return beams of at most unit length, and the users' weights. All have a batch dimension."""
    ones, rows = torch.ones_like(noise), torch.arange(len(noise), device=noise.device)
    own = _as_matrices(forms.diagonal(0, 1, 2).mT, start.shape[-1])
    share = FIRST_SHARE / FASTER * ones[:, :1]
    # The forms are the faster, but at a deep null their terms cancel.
    rounding = torch.finfo(forms.dtype).eps * (forms.amax((1, 3)) / noise).max()
    exact = factors * radius[..., None] if rounding > tol * tol**MARGIN else None
    links = forms, exact, own, noise, outage, weights
    whole = _Search(*links, start, ones, ones, share, ones, 0 * ones, ones, rows)
    search, directions, powers, y = whole, start.clone(), ones.clone(), ones / ones.shape[1]
    running = torch.ones_like(rows, dtype=torch.bool)
    best = torch.inf * ones[:, 0]
    for _ in range(MOST_ROUNDS):
        gap = search.advance()
        running &= (gap + search.powers.sum(-1)).isfinite()
        kept = running & (gap < best[search.rows])
        best[search.rows[kept]] = gap[kept]
        at = search.rows[kept]
        directions[at] = search.directions[kept]
        powers[at], y[at] = search.powers[kept], search.y[kept]
        running &= gap > tol * tol**MARGIN
        if not running.any():
            break
        if 4 * running.sum() <= 3 * len(running):  # dropping rows copies the covariances
            search, running = search.keep(running.nonzero()[:, 0]), running[running]
    whole.directions = directions
    gains, limits = whole.link_gains(), torch.eye(ones.shape[1]).to(ones).expand(len(ones), -1, -1)
    powers = balanced(lambda p: whole.levels(gains, p)[0], powers, limits, tol / 100)[0]
    return directions * powers.sqrt()[..., None], y


def as_forms(hermitian: Tensor) -> Tensor:
    """Return the matrices as real vectors whose dot products are the traces of their products."""
    # The real part is symmetric and the imaginary part skew, so their sum loses nothing.
    return (hermitian.real + hermitian.imag).flatten(-2)


def _as_matrices(forms: Tensor, size: int) -> Tensor:
    both = forms.unflatten(-1, (size, size)) / 2
    return torch.complex(both + both.mT, both - both.mT)


def _lengths(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(vectors), dim=(-2, -1))[..., None]
