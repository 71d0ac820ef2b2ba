"""Max-min fair power control, the paper's problem (5)."""

from typing import Any

from torch import Tensor
from typing_extensions import Self

from ..prox import Box, Budget
from .inputs import Draws, expanded, require, shaped_like
from .links import (
    RateResult,
    check_every_user_is_heard,
    checked_gains,
    links_of,
    max_min,
    with_rates,
)


class PowerControl:
    """Maximise the least weighted rate of users who share several channels.

    Args:
        gains: gains[k, j, n] is the power gain from transmitter k to receiver j on channel n.
        noise: the noise power on each channel, for all receivers or for each.
        budget: the bound on a user's total power, for all users or for each.
        weights: the utility is min over k of weights[k] * rate[k].

    Example:
        >>> result = PowerControl([[1.0, 0.5], [0.5, 1.0]], noise=0.5).solve()
        >>> round(result.value.item(), 6), result.x.shape
        (1.0, torch.Size([2, 1]))
    """

    def __init__(self, gains: Any, noise: Any = 1.0, budget: Any = 1.0, weights: Any = 1.0) -> None:
        self.gains = checked_gains(gains)
        self._links = links_of(self.gains, noise)
        self.noise = self._links.noise[..., 0]
        self.budget = expanded("budget", budget, self.noise.shape, self.gains)
        self.weights = expanded("weights", weights, self.noise.shape, self.gains)
        check_every_user_is_heard(self._links.direct.sum(-1))

    @classmethod
    def random(
        cls,
        users: int = 10,
        channels: int = 1,
        *,
        batch: int | None = None,
        seed: int = 0,
        **options: Any,
    ) -> Self:
        """Draw Rayleigh gains |CN(0, 1)|^2. `options` go to the constructor."""
        return cls(Draws(seed, batch).rayleigh_gains(users, users, channels), **options)

    def rates(self, powers: Any) -> Tensor:
        """Return each user's rate in bits, for powers[k, n]. Differentiable."""
        return self._links.rates(shaped_like("powers", powers, self._links.direct))

    def solve(self, x0: Any = None, **options: Any) -> RateResult:
        """Return the powers as `x`. The default start spreads each budget evenly.

        `options` go to `minimax`. On one channel the optimum found is the global one.
        """
        links, budget = self._links, self.budget[..., None]
        channels = links.direct.shape[-1]
        even = (budget / channels).expand_as(links.direct)
        start = even if x0 is None else shaped_like("x0", x0, even)
        if options.get("steps") is not None:
            result = max_min(_rates, start, Budget(budget), links, self.weights, options)
            powers = result.x
        else:
            require("each user's power in x0", start.sum(-1), start.sum(-1) > 0, "positive")
            # Shares of the budget, so that the units of power do not matter.
            shared = links._replace(
                direct=links.direct * budget, cross=links.cross * budget[..., None, :, :]
            )
            if channels == 1:  # convex in the logarithms of the powers
                logs = (start / budget).log()
                result = max_min(_rates_of_logs, logs, Box(None, 0), shared, self.weights, options)
                powers = result.x.exp() * budget
            else:
                result = max_min(_rates, start / budget, Budget(1), shared, self.weights, options)
                powers = result.x * budget
        rates = self.rates(powers)
        return with_rates(result, rates, (self.weights * rates).amin(-1), x=powers)


def _rates(powers: Tensor, links: Any) -> Tensor:
    return links.rates(powers)


def _rates_of_logs(logs: Tensor, links: Any) -> Tensor:
    return links.rates(logs.exp())
