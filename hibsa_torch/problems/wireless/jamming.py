"""Power control against a jammer, the paper's problem (8)."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from ..._tensors import without_autocast
from ...prox import Budget
from ...solvers import solve
from ..inputs import Draws, as_array, expanded, require, shaped_like
from .links import Links, RateResult, Wireless, checked_gains, links_of, noise_of, with_rates


class Jamming(Wireless):
    """The users maximise their weighted sum rate, and a jammer minimises it.

    Args:
        gains, noise, budget: as for `PowerControl`.
        jammer_gains: jammer_gains[k, n] is the gain from the jammer to receiver k on channel n.
        jammer_budget: the bound on the jammer's total power.
        weights: the utility is the sum over k of weights[k] * rate[k].

    Example:
        >>> result = Jamming.random(users=3, channels=2).solve()
        >>> result.converged, round(result.y.sum().item(), 6)
        (True, 1.0)
    """

    def __init__(
        self,
        gains: Any,
        jammer_gains: Any,
        noise: Any = 1.0,
        budget: Any = 1.0,
        jammer_budget: Any = 1.0,
        weights: Any = 1.0,
    ) -> None:
        self._remember(locals())
        self.gains = checked_gains(gains)
        self._links = links_of(self.gains, noise)
        self.noise = noise_of(self._links)
        jammer_gains = as_array("jammer_gains", jammer_gains)
        self.jammer_gains = shaped_like("jammer_gains", jammer_gains, self._links.direct)
        require("jammer_gains", self.jammer_gains, self.jammer_gains >= 0, "non-negative")
        users = self._links.direct.shape[:-1]
        self.budget = expanded("budget", budget, users, self.gains, zero_ok=True)
        self.jammer_budget = expanded(
            "jammer_budget", jammer_budget, users[:-1], self.gains, zero_ok=True
        )
        self.weights = expanded("weights", weights, users, self.gains, zero_ok=True)

    @classmethod
    def random(
        cls,
        users: int = 10,
        channels: int = 4,
        *,
        batch: int | None = None,
        seed: int = 0,
        **options: Any,
    ) -> Self:
        """Draw the paper's setting: Rayleigh gains, noise 1/2, SNR 1 dB, jammer budget N/2."""
        draws = Draws(seed, batch)
        gains = draws.rayleigh_gains(users, users, channels)
        paper = {"noise": 0.5, "budget": 10**0.1, "jammer_budget": channels / 2}
        return cls(gains, draws.rayleigh_gains(users, channels), **paper | options)

    def rates(self, powers: Any, jammer_powers: Any) -> Tensor:
        """Return each user's rate in bits, for powers[k, n] and jammer_powers[n]."""
        powers = shaped_like("powers", powers, self.jammer_gains)
        jammer_powers = shaped_like("jammer_powers", jammer_powers, self.jammer_gains[..., 0, :])
        return self._links.rates(powers, self.jammer_gains * jammer_powers[..., None, :])

    @without_autocast()
    def solve(
        self, x0: Any = None, y0: Any = None, *, differentiable: bool = True, **options: Any
    ) -> RateResult:
        """Return the users' powers as `x` and the jammer's as `y`. `options` go to `solve`.

        With `differentiable`, the result has its gradients in the constructor's arguments.
        """
        live = self._with_graph(differentiable)
        return (live or self)._solve(x0, y0, options | {"differentiable": live is not None})

    def _solve(self, x0: Any, y0: Any, options: dict[str, Any]) -> RateResult:
        channels = self.jammer_gains.shape[-1]
        budgets = (self.budget[..., None], self.jammer_budget[..., None])
        # The adaptive solver works in shares of the budgets, and the paper's iteration in powers.
        as_posed = options.get("steps") is not None
        units = [torch.ones_like(b) if as_posed else b.masked_fill(b == 0, 1) for b in budgets]
        starts = []
        for name, given, budget, unit in zip(("x0", "y0"), (x0, y0), budgets, units, strict=True):
            even = (budget / channels).expand(*budget.shape[:-1], channels)
            starts.append((even if given is None else shaped_like(name, given, even)) / unit)
        shares = [budget / unit for budget, unit in zip(budgets, units, strict=True)]
        (x, y), (in_x, in_y) = starts, (_budget(s if as_posed else s.detach()) for s in shares)
        data = (self._links, self.jammer_gains * units[1][..., None], units[0], self.weights)
        batched = self.gains.ndim == 4
        result = solve(_lost_rate, x, y, in_x, in_y, batched=batched, data=data, **options)
        x, y = result.x * units[0], result.y * units[1]
        return with_rates(result, self.rates(x, y), -result.value, x=x, y=y)


def _lost_rate(x: Tensor, y: Tensor, data: tuple[Links, Tensor, Tensor, Tensor]) -> Tensor:
    links, jammer_gains, unit, weights = data
    return -(weights * links.rates(x * unit, jammer_gains * y[..., None, :])).sum(-1)


def _budget(totals: Tensor) -> Budget:
    """A total that all share lets the solver drop finished instances from the prox too."""
    return Budget(totals.max() if totals.min() == totals.max() else totals)
