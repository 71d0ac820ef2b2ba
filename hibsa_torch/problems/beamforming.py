"""Outage-constrained MISO beamforming, the paper's problem (6)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from .._checks import non_negative
from ..prox import Ball
from .inputs import Draws, as_array, expanded, require, shaped_like
from .links import RateResult, check_every_user_is_heard, max_min, with_rates
from .outage import outage_factor


class _Channels(NamedTuple):
    """forms[k, i] is Q[k, i] as a real vector, to be multiplied with x x^H in the same layout."""

    forms: Tensor
    noise: Tensor
    outage: Tensor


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
        self.covariances = _checked_covariances(covariances)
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
        # The real part is symmetric and the imaginary part skew, so their sum loses nothing.
        forms = (self.covariances.real + self.covariances.imag).flatten(-2)
        self._channels = _Channels(forms, self.noise, self.outage)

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
        return _rates(shaped_like("beamformers", beamformers, self._strongest), self._channels)

    def solve(self, x0: Any = None, **options: Any) -> RateResult:
        """Return the beamformers as `x`. `options` go to `minimax`."""
        start = self._strongest if x0 is None else shaped_like("x0", x0, self._strongest)
        require("each user's rate at x0", self.rates(start), self.rates(start) > 0, "positive")
        radius = self.budget.sqrt()[..., None]
        if options.get("steps") is not None:
            result = max_min(_rates, start, Ball(radius), self._channels, self.weights, options)
            beams = result.x
        else:
            scaled = self._channels._replace(
                forms=self._channels.forms * self.budget[..., None, None]
            )
            result = max_min(_rates, start / radius, Ball(1), scaled, self.weights, options)
            beams = result.x * radius
        rates = self.rates(beams)
        return with_rates(result, rates, (self.weights * rates).amin(-1), x=beams)


def _rates(beams: Tensor, channels: _Channels) -> Tensor:
    # With x = a + ib, the real plus the imaginary part of x x^H is (a + b) a' + (b - a) b'.
    a, b = beams.real, beams.imag
    outer = (a + b)[..., :, None] * a[..., None, :] + (b - a)[..., :, None] * b[..., None, :]
    powers = (outer.flatten(-2)[..., None, :] @ channels.forms.mT).squeeze(-2)
    signal = powers.diagonal(0, -2, -1)
    xi = outage_factor(powers.mT - torch.diag_embed(signal), channels.noise, channels.outage)
    return (xi * signal).log1p() / math.log(2)


def _checked_covariances(given: Any) -> Tensor:
    q = as_array("covariances", given, complex_=True)
    if q.ndim not in (4, 5) or q.shape[-1] != q.shape[-2] or q.shape[-3] != q.shape[-4]:
        raise ValueError(
            "covariances must have shape (users, users, antennas, antennas), or that after a batch "
            f"dimension; got {tuple(q.shape)}"
        )
    q = q.to(torch.promote_types(q.dtype, torch.complex64))
    slack = 1e-5 * q.abs().amax((-2, -1))  # data often come rounded to float32
    skew = (q - q.mH).abs().amax((-2, -1))
    require("covariances", skew, skew <= slack, "Hermitian, with |Q - Q^H| = 0")
    q = (q + q.mH) / 2
    # Cholesky is much cheaper than the eigenvalues, which only an error needs.
    lifted = q + torch.diag_embed(slack[..., None].expand(q.shape[:-1]))
    if torch.linalg.cholesky_ex(lifted).info.any():
        lowest = torch.linalg.eigvalsh(q)[..., 0]
        require(
            "covariances",
            lowest,
            lowest >= -slack,
            "positive semidefinite, with no eigenvalue below 0",
        )
    return q
