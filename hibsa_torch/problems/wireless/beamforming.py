"""Outage-constrained MISO beamforming, the paper's problem (6)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ..._checks import non_negative
from ...prox import Ball
from ...solvers.api import TOL_FLOAT32, TOL_FLOAT64
from ..inputs import Draws, expanded, require, shaped_like
from .beam_duality import as_forms, dual_start
from .covariances import checked_covariances, factored, received_powers
from .links import RateResult, check_every_user_is_heard, max_min, with_default_tol, with_rates
from .outage import outage_factor

# A null's gradient is off by up to this many roundings of the strongest link's terms.
ROUNDINGS = 30


class _Channels(NamedTuple):
    """factors[k] has the columns of L[k, i] for all i side by side, where Q = L L^H.

    The beams are multiplied by `radius`.
    """

    factors: Tensor
    noise: Tensor
    outage: Tensor
    radius: Tensor


class Beamforming:
    """Maximise the least weighted rate that each link sustains outside a rare outage.

    Args:
        covariances: covariances[k, i] is the Hermitian covariance of the Rayleigh channel from
            transmitter k to receiver i. Shape (users, users, antennas, antennas).
        noise: the noise power, for all receivers or for each.
        budget: the bound on a beamformer's squared norm, for all users or for each.
        weights: the utility is min over k of weights[k] * rate[k].
        outage: the probability with which a link may fall below its rate.

    Example:
        >>> result = Beamforming.random(users=3, antennas=2).solve()
        >>> result.converged, result.x.shape, result.x.dtype
        (True, torch.Size([3, 2]), torch.complex128)
    """

    def __init__(
        self,
        covariances: Any,
        noise: Any = 1.0,
        budget: Any = 1.0,
        weights: Any = 1.0,
        outage: Any = 0.1,
    ) -> None:
        self.covariances = checked_covariances(covariances)
        users = self.covariances.shape[:-3]
        self.noise = expanded("noise", noise, users, self.covariances)
        self.budget = expanded("budget", budget, users, self.covariances)
        self.weights = expanded("weights", weights, users, self.covariances)
        self.outage = expanded("outage", outage, users, self.covariances)
        require("outage", self.outage, self.outage < 1, "below 1")
        strengths, directions = torch.linalg.eigh(
            self.covariances.diagonal(0, -4, -3).movedim(-1, -3)
        )
        check_every_user_is_heard(strengths[..., -1])
        self._strongest = directions[..., -1] * self.budget.sqrt()[..., None]
        factors, cleaned = factored(self.covariances)
        self._forms = as_forms(cleaned).mul_(self.budget[..., None, None])
        side_by_side = factors.transpose(-3, -2).flatten(-2)
        noise, outage = self.noise.double(), self.outage.double()
        self._channels = _Channels(side_by_side, noise, outage, torch.ones_like(noise[..., None]))

    @classmethod
    def random(
        cls,
        users: int = 10,
        antennas: int = 6,
        *,
        interference: float = 0.6,
        batch: int | None = None,
        seed: int = 0,
        **options: Any,
    ) -> Self:
        """Draw Wishart covariances with top eigenvalue 1 on own links, `interference` on others."""
        roots = Draws(seed, batch).normal(users, users, antennas, antennas, dtype=torch.complex128)
        covariances = roots @ roots.mH
        tops = torch.full(
            (users, users), non_negative("interference", interference), dtype=torch.float64
        )
        scale = tops.fill_diagonal_(1) / torch.linalg.eigvalsh(covariances)[..., -1]
        return cls(covariances * scale[..., None, None], **{"noise": 0.1} | options)

    def start(self) -> Tensor:
        """Return the default start: full power along each user's strongest direction."""
        return self._strongest.clone()

    def rates(self, beamformers: Any) -> Tensor:
        """Return each user's rate in bits, for beamformers[k, antenna]. Differentiable."""
        # In complex64 the rounding of a strong link's terms would drown the noise at a null.
        beams = shaped_like("beamformers", beamformers, self._strongest.to(torch.complex128))
        return _rates(beams, self._channels).to(self.noise.dtype)

    def solve(self, x0: Any = None, **options: Any) -> RateResult:
        """Return the beamformers as `x`. `options` go to `minimax`.

        Without `x0`, uplink-downlink duality first improves `start()`, usually to the solution.
        """
        start = self._strongest if x0 is None else shaped_like("x0", x0, self._strongest)
        if x0 is not None:
            first_rates = self.rates(start)
            require("each user's rate at x0", first_rates, first_rates > 0, "positive")
        radius = self.budget.sqrt()[..., None]
        if options.get("steps") is not None:
            result = max_min(_rates, start, Ball(radius), self._channels, self.weights, options)
            beams = result.x
        else:
            wanted, weights = options.get("tol"), self.weights.double()
            options = with_default_tol(options, self.covariances)
            if options.get("tol") is None and (least_gap := self._least_gap()) > TOL_FLOAT64:
                options["tol"] = min(least_gap, TOL_FLOAT32)
            scaled = self._channels._replace(radius=radius.double())
            start, y0 = (start / radius).to(torch.complex128), None
            if x0 is None:
                start, y0 = self._dual_start(start, scaled, wanted or TOL_FLOAT64)
            result = max_min(_rates, start, Ball(1), scaled, weights, options, y0=y0)
            beams = (result.x * radius).to(self.covariances.dtype)
        rates = self.rates(beams)
        return with_rates(result, rates, (self.weights * rates).amin(-1), x=beams)

    def _least_gap(self) -> float:
        """Return the gap that rounding a beam to complex128 leaves at the deepest null."""
        strongest = (self._forms.amax((-3, -1)) / self.noise).max().item()
        return ROUNDINGS * self.covariances.shape[-1] * strongest * torch.finfo(torch.float64).eps

    def _dual_start(self, start: Tensor, channels: _Channels, tol: float) -> tuple[Tensor, Tensor]:
        factors, noise, outage, radius = channels
        parts = [self._forms, factors, radius, noise, outage, self.weights.double(), start]
        beams, y = dual_start(*(p if start.ndim == 3 else p[None] for p in parts), tol=tol)
        return beams.view(start.shape), y.view(start.shape[:-1])


def _rates(beams: Tensor, channels: _Channels) -> Tensor:
    powers = received_powers(beams * channels.radius, channels.factors)
    signal = powers.diagonal(0, -2, -1)
    xi = outage_factor(powers.mT - torch.diag_embed(signal), channels.noise, channels.outage)
    return (xi * signal).log1p() / math.log(2)
