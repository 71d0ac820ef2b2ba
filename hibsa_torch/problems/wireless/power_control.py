"""Max-min fair power control, the paper's problem (5)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ..._tensors import without_autocast
from ...prox import Box, Budget
from ...solvers import Result
from ..inputs import Draws, expanded, require, shaped_like
from .balance import Levels, balanced, levels_of, near_equal_sinr
from .limits import budget_rows, received_rows
from .links import (
    Links,
    RateResult,
    Wireless,
    checked_gains,
    least_rate,
    links_of,
    max_min,
    noise_of,
    served_users,
    stand_in_weights,
    with_default_tol,
    with_gradients,
    with_rates,
)


class _Layout(NamedTuple):
    """`Links`, and the limits that users share, with  limits[l] . powers <= 1."""

    direct: Tensor
    cross: Tensor
    noise: Tensor
    limits: Tensor


class PowerControl(Wireless):
    """Maximise the least weighted rate of users who share several channels.

    Args:
        gains: gains[k, j, n] is the power gain from transmitter k to receiver j on channel n.
        noise: the noise power on each channel, for all receivers, for each, or as noise[k, n].
        budget: the bound on a user's total power, for all users or for each. The default is 1, or
            none if there is a total or a group budget.
        weights: the utility is min over k of weights[k] * rate[k]. A weight of 0 drops a user.
        self_gains: the gain with which a user's own power enters its interference, as in cell-free
            massive MIMO. It takes the forms of `noise`.
        total_budget: the bound on the sum of all powers.
        groups, group_budgets: lists of transmitters, and the bound on the power of each list.
        protected_gains, protected_limits: protected_gains[k, m, n] is the gain from transmitter k
            to a receiver m outside the system, and the limits bound what each picks up in all.

    Example:
        >>> result = PowerControl([[1.0, 0.5], [0.5, 1.0]], noise=0.5).solve()
        >>> round(result.value.item(), 6), result.x.shape
        (1.0, torch.Size([2, 1]))
    """

    _served = torch.tensor(True, device="cpu")

    def __init__(
        self,
        gains: Any,
        noise: Any = 1.0,
        budget: Any = None,
        weights: Any = 1.0,
        *,
        self_gains: Any = 0.0,
        total_budget: Any = None,
        groups: Any = None,
        group_budgets: Any = None,
        protected_gains: Any = None,
        protected_limits: Any = None,
    ) -> None:
        self._remember(locals())
        self.gains = checked_gains(gains)
        self._links = links_of(self.gains, noise, self_gains)
        self.noise, direct = noise_of(self._links), self._links.direct
        shared = budget_rows(direct, total_budget, groups, group_budgets)
        if budget is None and shared.shape[-2]:
            tightest = shared.amax(-2)
            require("each user's share in a budget", tightest, tightest > 0, "positive")
            budget = 1 / tightest
        users = direct.shape[:-1]
        self.budget = expanded("budget", 1.0 if budget is None else budget, users, self.gains)
        self.weights = expanded("weights", weights, users, self.gains, zero_ok=True)
        protected = received_rows(direct, protected_gains, protected_limits)
        shared = shared[..., None].expand(*shared.shape, direct.shape[-1])
        self._limits = torch.cat([shared, protected], -3)
        self._served = served_users(direct.sum(-1), self.weights)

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

    @without_autocast()
    def solve(self, x0: Any = None, *, differentiable: bool = True, **options: Any) -> RateResult:
        """Return the powers as `x`. `options` go to `minimax`.

        On one channel the optimum is the global one, and without `x0` it is computed directly. On
        several, the default start spreads each budget evenly. With `differentiable`, the result has
        its gradients in the constructor's arguments.
        """
        layout, budget = _Layout(*self._links, self._limits), self.budget[..., None]
        even = (budget / layout.direct.shape[-1]).expand_as(layout.direct)
        served = self._served[..., None]
        start = even if x0 is None else shaped_like("x0", x0, even).detach().where(served, even)
        live = self._with_graph(differentiable)
        if options.get("steps") is not None:
            if live or not served.all():
                raise ValueError("steps= drops no user, and needs differentiable=False")
            excess = _excess if self._limits.shape[-3] else None
            result = max_min(_rates, start, Budget(budget), layout, self.weights, options, excess)
            powers, live = result.x, self
        else:
            require("each user's power in x0", start.sum(-1), start.sum(-1) > 0, "positive")
            options = with_default_tol(options, self.gains)
            result = self._first_solve((start / budget).double(), x0 is None, options)
            result, live = with_gradients(result, live._max_min) if live else result, live or self
            shares = result.x.exp() if start.shape[-1] == 1 else result.x
            if self._limits.shape[-3]:
                shares = _within_limits(shares, live._in_shares()[0])
            powers = shares.to(budget.dtype) * live.budget[..., None] * served
        rates = live.rates(powers)
        return with_rates(result, rates, least_rate(rates, live.weights), x=powers)

    def _in_shares(self) -> tuple[_Layout, Tensor]:
        """Return the layout in float64 and in shares of the budgets, and the weights."""
        direct, cross, noise = (part.double() for part in self._links)
        budget, weights = self.budget.double()[..., None], self.weights.double()
        direct, each, served = direct * budget, budget[..., None, :, :], self._served
        if not served.all():
            most_rates = (direct / noise).log1p().sum(-1) / math.log(2)
            weights = stand_in_weights(weights, most_rates, served)
            direct = torch.where(served[..., None], direct, noise)
            each = each * served[..., None, :, None]
            cross = cross * served[..., None, None, :]
        return _Layout(direct, cross * each, noise, self._limits * each), weights

    def _first_solve(self, start: Tensor, start_is_free: bool, options: dict[str, Any]) -> Result:
        layout, weights = posed = self._in_shares()
        start, y0 = _within_limits(start, layout), None
        if start.shape[-1] == 1:
            start, y0 = _optimum(layout, weights) if start_is_free else (start, None)
            start = start.log()
        return self._max_min(start, options, y0, posed)

    def _max_min(
        self, start: Tensor, options: dict[str, Any], y0: Tensor | None, posed: Any = None
    ) -> Result:
        layout, weights = posed or self._in_shares()
        shared = layout.limits.shape[-3] > 0
        if start.shape[-1] > 1:
            excess = _excess if shared else None
            return max_min(_rates, start, Budget(1), layout, weights, options, excess, y0)
        # On one channel the problem is convex in the logarithms of the powers.
        of_logs = _excess_of_logs if shared else None
        return max_min(_rates_of_logs, start, Box(None, 0), layout, weights, options, of_logs, y0)


def _optimum(layout: _Layout, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the best powers on one channel, and the users' and shared limits' multipliers."""
    direct = layout.direct[..., 0]
    noise = layout.noise[..., 0]
    heard = layout.cross[..., 0, :, :].mT

    def levels_at(powers: Tensor) -> Levels:
        received = heard * powers[..., None, :]
        floor = received.sum(-1) + noise
        return levels_of(direct * powers / floor, received / floor[..., None], weights)

    limits = torch.cat([torch.diag_embed(torch.ones_like(direct)), layout.limits[..., 0]], -2)
    powers, y, prices = balanced(levels_at, near_equal_sinr(direct, heard, noise), limits)
    return powers[..., None], torch.cat([y, prices[..., direct.shape[-1] :]], -1)


def _rates(powers: Tensor, layout: _Layout) -> Tensor:
    return Links(*layout[:3]).rates(powers)


def _rates_of_logs(logs: Tensor, layout: _Layout) -> Tensor:
    return _rates(logs.exp(), layout)


def _excess(powers: Tensor, layout: _Layout) -> Tensor:
    return (layout.limits * powers[..., None, :, :]).sum((-2, -1)) - 1


def _excess_of_logs(logs: Tensor, layout: _Layout) -> Tensor:
    return _excess(logs.exp(), layout)


def _within_limits(powers: Tensor, layout: _Layout) -> Tensor:
    most = torch.nn.functional.pad(_excess(powers, layout), (0, 1)).amax(-1)
    return powers / (1 + most.detach())[..., None, None]
