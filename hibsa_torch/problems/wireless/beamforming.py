"""Outage-constrained MISO beamforming, the paper's problem (6)."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ..._checks import non_negative
from ..._tensors import without_autocast
from ...prox import Ball
from ...solvers import Result
from ...solvers.api import TOL_FLOAT32, TOL_FLOAT64
from ..inputs import Draws, expanded, require, shaped_like
from .beam_duality import as_forms, dual_start
from .covariances import checked_covariances, factored, received_powers
from .links import (
    RateResult,
    Wireless,
    least_rate,
    max_min,
    served_users,
    stand_in_weights,
    with_default_tol,
    with_gradients,
    with_rates,
)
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


class _Plain(NamedTuple):
    """The covariances times the budgets. Their factors would have no gradient at a low rank."""

    covariances: Tensor
    noise: Tensor
    outage: Tensor

    @staticmethod
    def of(covariances: Tensor, noise: Tensor, budget: Tensor, outage: Tensor) -> "_Plain":
        scaled = covariances.to(torch.complex128) * budget[..., None, None, None]
        return _Plain(scaled, noise.double(), outage.double())


class Beamforming(Wireless):
    """Maximise the least weighted rate that each link sustains outside a rare outage.

    Args:
        covariances: covariances[k, i] is the Hermitian covariance of the Rayleigh channel from
            transmitter k to receiver i. Shape (users, users, antennas, antennas).
        noise: the noise power, for all receivers or for each.
        budget: the bound on a beamformer's squared norm, for all users or for each.
        weights: the utility is min over k of weights[k] * rate[k]. A weight of 0 drops a user.
        outage: the probability with which a link may fall below its rate.

    Example:
        >>> result = Beamforming.random(users=3, antennas=2).solve()
        >>> result.converged, result.x.shape, result.x.dtype
        (True, torch.Size([3, 2]), torch.complex128)
    """

    _served = torch.tensor(True, device="cpu")
    _part_kinds: ClassVar[dict[str, Any]] = {"channels": _Channels, "plain": _Plain}

    def __init__(
        self,
        covariances: Any,
        noise: Any = 1.0,
        budget: Any = 1.0,
        weights: Any = 1.0,
        outage: Any = 0.1,
    ) -> None:
        self._remember(locals())
        self.covariances = checked_covariances(covariances)
        users = self.covariances.shape[:-3]
        self.noise = expanded("noise", noise, users, self.covariances)
        self.budget = expanded("budget", budget, users, self.covariances)
        self.weights = expanded("weights", weights, users, self.covariances, zero_ok=True)
        self.outage = expanded("outage", outage, users, self.covariances)
        require("outage", self.outage, self.outage < 1, "below 1")
        own = self.covariances.detach().diagonal(0, -4, -3).movedim(-1, -3)
        strengths, directions = torch.linalg.eigh(own)
        self._served = served_users(strengths[..., -1], self.weights)
        self._strongest = directions[..., -1] * self.budget.sqrt()[..., None]
        factors, cleaned = factored(self.covariances.detach())
        self._forms = as_forms(cleaned).mul_(self.budget.detach()[..., None, None])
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
        interference = non_negative("interference", interference)
        tops = torch.full((users, users), interference, dtype=torch.float64)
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

    @without_autocast()
    def solve(self, x0: Any = None, *, differentiable: bool = True, **options: Any) -> RateResult:
        """Return the beamformers as `x`. `options` go to `minimax`.

        Without `x0`, uplink-downlink duality first improves `start()`, usually to the solution.
        With `differentiable`, the result has its gradients in the constructor's arguments.
        """
        live, served = self._with_graph(differentiable), self._served[..., None]
        if options.get("steps") is not None and (live or not served.all()):
            raise ValueError("steps= drops no user, and needs differentiable=False")
        start = None if x0 is None else shaped_like("x0", x0, self._strongest).detach()
        if start is not None:
            first = self.rates(start)
            require("each user's rate at x0", first, (first > 0) | ~self._served, "positive")
            start = torch.where(served, start, self._strongest)
        if options.get("steps") is not None:
            start = self._strongest if start is None else start
            ball = Ball(self.budget.sqrt()[..., None])
            result = max_min(_rates, start, ball, self._channels, self.weights, options)
            beams, rates = result.x, self.rates(result.x)
        else:
            posed = self if served.all() else Beamforming(*self._with_stand_ins())
            result = posed._solve(start, options)
            if live:
                result = with_gradients(result, live._max_min_with_graph)
            radius = (live or self).budget.sqrt()[..., None]
            beams = (result.x * radius * served).to(self.covariances.dtype)
            rates = self.rates(beams)
            if live:
                channels = _Plain.of(live.covariances, live.noise, live.budget, live.outage)
                moving = _plain_rates(result.x * served, channels)
                rates = rates.detach() + (moving - moving.detach()).to(rates.dtype)
        return with_rates(result, rates, least_rate(rates, (live or self).weights), x=beams)

    def _solve(self, start: Tensor | None, options: dict[str, Any]) -> Result:
        """Return beams in shares of the budgets."""
        radius, wanted = self.budget.sqrt()[..., None], options.get("tol")
        options, tols = with_default_tol(options, self.covariances), None
        if options.get("tol") is None:
            # The gap that rounding a beam to complex128 leaves at the deepest null.
            strongest = (self._forms.amax((-3, -1)) / self.noise).amax(-1)
            antennas = self.covariances.shape[-1]
            least = ROUNDINGS * antennas * torch.finfo(torch.float64).eps * strongest
            tols = least.clamp(max=TOL_FLOAT32) * (least > TOL_FLOAT64)
        scaled, y0 = self._channels._replace(radius=radius.double()), None
        shares = ((self._strongest if start is None else start) / radius).to(torch.complex128)
        if start is None:
            shares, y0 = self._dual_start(shares, scaled, wanted or TOL_FLOAT64)
        return max_min(
            _rates, shares, Ball(1), scaled, self.weights.double(), options, None, y0, tols
        )

    def _with_stand_ins(self) -> tuple[Tensor, ...]:
        """Return the constructor's arguments, with an isolated link for each user not served."""
        served, covariances, target = self._served, self.covariances, -torch.log1p(-self.outage)
        unit = self.noise / (self.budget * target)
        traces = covariances.diagonal(0, -2, -1).real.sum(-1).diagonal(0, -2, -1)
        weights = stand_in_weights(self.weights, (traces / unit).log1p() / math.log(2), served)
        linked = served[..., :, None] & served[..., None, :]
        covariances = covariances * linked[..., None, None]
        identity = torch.eye(covariances.shape[-1]).to(unit)
        own = torch.diag_embed(unit * ~served)[..., None, None] * identity
        return covariances + own, self.noise, self.budget, weights, self.outage

    def _max_min_with_graph(self, start: Tensor, options: dict[str, Any], y0: Tensor) -> Result:
        covariances, noise, budget, weights, outage = self._with_stand_ins()
        data = _Plain.of(covariances, noise, budget, outage)
        return max_min(_plain_rates, start, Ball(1), data, weights.double(), options, y0=y0)

    def _dual_start(self, start: Tensor, channels: _Channels, tol: float) -> tuple[Tensor, Tensor]:
        factors, noise, outage, radius = channels
        parts = [self._forms, factors, radius, noise, outage, self.weights.double(), start]
        beams, y = dual_start(*(p if start.ndim == 3 else p[None] for p in parts), tol=tol)
        return beams.view(start.shape), y.view(start.shape[:-1])


def _rates(beams: Tensor, channels: _Channels) -> Tensor:
    return _rates_of(received_powers(beams * channels.radius, channels.factors), channels)


def _plain_rates(beams: Tensor, channels: _Plain) -> Tensor:
    pairs = beams.conj()[..., :, None] * beams[..., None, :]
    return _rates_of((channels.covariances * pairs[..., None, :, :]).real.sum((-2, -1)), channels)


def _rates_of(powers: Tensor, channels: _Channels | _Plain) -> Tensor:
    signal = powers.diagonal(0, -2, -1)
    xi = outage_factor(powers.mT - torch.diag_embed(signal), channels.noise, channels.outage)
    return (xi * signal).log1p() / math.log(2)
