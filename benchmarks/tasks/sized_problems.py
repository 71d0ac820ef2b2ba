"""Fourteen minimax problems of the size that people bring, each with an independent solver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from baselines.slsqp import autograd_model, slsqp
from scipy.optimize import linprog
from torch import Tensor
from torch.nn.functional import softplus

from hibsa_torch import Result, minimax, prox


@dataclass(frozen=True)
class Sized:
    """`reference` returns the other solver's x, and `peer` is its name."""

    losses: Callable[[Tensor], Tensor]
    x0: Tensor
    peer: str
    reference: Callable[[], Any]
    options: dict[str, Any] = field(default_factory=dict)

    def solve(self) -> Result:
        return minimax(self.losses, self.x0, **self.options)

    def value_at(self, x: Any) -> float:
        return self.losses(torch.as_tensor(x)).max().item()


def highs(matrix: Tensor, offsets: Tensor, on_simplex: bool = False) -> np.ndarray:
    """Minimise the largest entry of matrix x - offsets."""
    rows, size = matrix.shape
    total = {"A_eq": [[1.0] * size + [0.0]], "b_eq": [1.0]} if on_simplex else {}
    bounds = [(0 if on_simplex else None, None)] * size + [(None, None)]
    epigraph = np.hstack([matrix.numpy(), -np.ones((rows, 1))])
    return linprog(np.eye(size + 1)[-1], epigraph, offsets.numpy(), bounds=bounds, **total).x[:-1]


def largest_residual(matrix: Tensor, targets: Tensor) -> Sized:
    def losses(x: Tensor) -> Tensor:
        residuals = matrix @ x - targets
        return torch.cat([residuals, -residuals])

    reference = partial(highs, torch.cat([matrix, -matrix]), torch.cat([targets, -targets]))
    return Sized(losses, matrix.new_zeros(matrix.shape[1]), "HiGHS", reference)


def low_pass_terms(taps: int, frequencies: int, edge: float = 0.2) -> tuple[Tensor, Tensor]:
    """A type I filter whose stop band starts 2.9 / taps after the pass band, with weight 10."""
    stop = edge + 2.9 / taps
    passing = round(frequencies * edge / (edge + 0.5 - stop))
    grid = torch.tensor(
        np.r_[np.linspace(0, edge, passing), np.linspace(stop, 0.5, frequencies - passing)]
    )
    wanted = (grid <= edge).double()
    waves = (2 * torch.pi * grid[:, None] * torch.arange(taps // 2 + 1)).cos()
    return (10 - 9 * wanted)[:, None] * waves, wanted


def polynomial(points: int) -> Sized:
    t = torch.linspace(0, 1, points, dtype=torch.float64)
    return largest_residual(torch.vander(t, 7), (3 * t).exp())


def regression(variables: int, samples: int) -> Sized:
    matrix = _normal(samples, variables)
    return largest_residual(matrix, matrix @ _normal(variables) + _normal(samples))


def on_simplex(matrix: Tensor) -> Sized:
    start = matrix.new_full(matrix.shape[1:], 1 / matrix.shape[1])
    reference = partial(highs, matrix, matrix.new_zeros(len(matrix)), on_simplex=True)
    return Sized(lambda x: matrix @ x, start, "HiGHS", reference, {"prox": prox.Simplex()})


def portfolio(assets: int, days: int) -> Sized:
    market = _normal(days, 3) @ (0.5 + torch.rand(3, assets).double())
    return on_simplex(-(5e-4 + 0.004 * market + 0.015 * _normal(days, assets)))


def with_slsqp(losses: Callable[[Tensor], Tensor], x0: Tensor, jacobian: Any = None) -> Sized:
    """Where losses outnumber variables, SLSQP gets its Jacobian in forward mode, as ours does."""
    values, by_rows = autograd_model(losses)
    model = values, (lambda x: jacobian(torch.tensor(x)).numpy()) if jacobian else by_rows
    return Sized(losses, x0, "SLSQP", lambda: slsqp(model, x0.numpy(), tol=1e-12)[0])


def rational(points: int) -> Sized:
    t = torch.linspace(-1, 1, points, dtype=torch.float64)
    powers = torch.vander(t, 3, increasing=True)

    def losses(x: Tensor) -> Tensor:
        residuals = powers @ x[:3] / (1 + powers[:, 1:] @ x[3:]) - t.exp()
        return torch.cat([residuals, -residuals])

    return with_slsqp(losses, torch.eye(5).double()[0], torch.func.jacfwd(losses))


def smallest_ball(size: int, count: int) -> Sized:
    points = _normal(count, size)

    def losses(x: Tensor) -> Tensor:
        return x @ x - 2 * points @ x + points.square().sum(1)

    return with_slsqp(losses, points[0].clone(), torch.func.jacfwd(losses))


def sidelobes(antennas: int, angles: int) -> Sized:
    """Antennas at random places in a square of five wavelengths, and a beam 30 degrees wide."""
    places = 5 * torch.rand(antennas, 2).double()
    away = torch.cat([torch.zeros(1), torch.linspace(15, 345, angles)]).double().deg2rad()
    steering = (2j * torch.pi * (torch.stack([away.cos(), away.sin()], 1) @ places.T)).exp()
    target, others = steering[0], steering[1:]

    def clarabel() -> Any:
        w = cp.Variable(antennas, complex=True)
        level = cp.Minimize(cp.max(cp.abs(others.numpy() @ w)))
        cp.Problem(level, [target.numpy() @ w == 1]).solve(solver=cp.CLARABEL)
        return w.value

    unit_gain = {"equalities": lambda w: torch.view_as_real(target @ w - 1)}
    return Sized(
        lambda w: (others @ w).abs(), target.conj() / antennas, "Clarabel", clarabel, unit_gain
    )


def logistic(features: int, samples: int) -> Sized:
    scales = torch.logspace(-1.5, 1.5, features).double()
    inputs = _normal(5, samples, features)
    truths = (_normal(features) + 0.5 * _normal(5, features)) / features**0.5
    signs = ((inputs @ truths[..., None])[..., 0] + 0.5 * _normal(5, samples)).sign()
    margins = signs[..., None] * inputs * scales
    return with_slsqp(lambda x: softplus(-margins @ x).mean(1), torch.zeros(features).double())


def mean_variance(assets: int, scenarios: int) -> Sized:
    factors, returns = (
        0.1 * _normal(scenarios, 20, assets),
        0.05 + 0.03 * _normal(scenarios, assets),
    )
    own = 0.02 + 0.05 * torch.rand(scenarios, assets).double()

    def clarabel() -> Any:
        x = cp.Variable(assets, nonneg=True)
        parts = zip(factors.numpy(), own.numpy(), returns.numpy(), strict=True)
        risks = [
            cp.sum_squares(f @ x) + cp.sum_squares(cp.multiply(d**0.5, x)) - r @ x
            for f, d, r in parts
        ]
        cp.Problem(cp.Minimize(cp.max(cp.hstack(risks))), [cp.sum(x) == 1]).solve(
            solver=cp.CLARABEL
        )
        return x.value

    return Sized(
        lambda x: (factors @ x).square().sum(1) + own @ x.square() - returns @ x,
        torch.full((assets,), 1 / assets).double(),
        "Clarabel",
        clarabel,
        {"prox": prox.Simplex()},
    )


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def sized(shrink: int = 1) -> dict[str, Callable[[], Sized]]:
    """Return the problems' builders, with every free size divided by `shrink`."""

    def of(build: Callable[..., Sized], *sizes: int) -> Callable[[], Sized]:
        def seeded() -> Sized:
            torch.manual_seed(0)
            return build(*(size // shrink for size in sizes))

        return seeded

    def low_pass(taps: int, frequencies: int) -> Sized:
        return largest_residual(*low_pass_terms(max(taps | 1, 15), frequencies))

    def game(size: int) -> Sized:
        return on_simplex(torch.rand(size, size).double())

    return {
        "low-pass, 31 taps": of(low_pass, 31, 500),
        "low-pass, 63 taps": of(low_pass, 63, 1000),
        "low-pass, 255 taps": of(low_pass, 255, 4000),
        "polynomial": of(polynomial, 2000),
        "regression, 50": of(regression, 50, 1000),
        "regression, 200": of(regression, 200, 10_000),
        "game, 300": of(game, 300),
        "game, 1000": of(game, 1000),
        "portfolio": of(portfolio, 400, 1250),
        "rational fit": of(rational, 1000),
        "smallest ball": of(smallest_ball, 100, 1000),
        "sidelobes": of(sidelobes, 30, 1320),
        "logistic": of(logistic, 300, 1000),
        "mean-variance": of(lambda assets: mean_variance(assets, 10), 500),
    }
