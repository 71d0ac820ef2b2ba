"""Schedules for beta and gamma: functions of the iteration r = 1, 2, ...

Equation numbers refer to Lu, Tsaknakis, Hong and Chen, IEEE Trans. Signal Processing 68 (2020).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf, log
from typing import Any, TypedDict

from ._checks import count, finite, non_negative, positive

__all__ = ["Constant", "PowerLaw", "broken_conditions", "concave", "strongly_concave"]

Schedule = float | Callable[[int], float]


@dataclass(frozen=True)
class PowerLaw:
    """The schedule scale * r**power + offset.

    >>> PowerLaw(1.0, -0.25)(16)
    0.5
    """

    scale: float
    power: float
    offset: float = 0.0

    def __post_init__(self) -> None:
        # Plain floats, so that a checkpoint never holds a NumPy scalar.
        object.__setattr__(self, "scale", non_negative("scale", self.scale))
        object.__setattr__(self, "power", finite("power", self.power))
        object.__setattr__(self, "offset", finite("offset", self.offset))
        lowest = self.offset + (self.scale if self.power >= 0 else 0)
        if lowest < 0:
            raise ValueError(f"offset={self.offset} makes the schedule negative ({lowest:g})")

    def __call__(self, r: int) -> float:
        if r < 1:
            raise ValueError(f"iterations count from r = 1, got {r}")
        return self.scale * float(r) ** self.power + self.offset


class Constant(PowerLaw):
    """The same value at every iteration. A plain number does the same."""

    def __init__(self, value: float) -> None:
        super().__init__(non_negative("value", value), 0.0)


DEFAULT_GAMMA = PowerLaw(1.0, -0.25)


def value_at(name: str, schedule: Any, r: int) -> float:
    """Evaluate a number or schedule, and refuse a negative or non-finite value."""
    if callable(schedule):
        value = schedule(r)
        is_fine = type(value) is float and 0 <= value < inf  # spares each step the message
        return value if is_fine else non_negative(f"{name} at iteration {r}", value)
    return non_negative(name, schedule)


class Options(TypedDict):
    """Keyword arguments for `HiBSA` and `FixedSteps`."""

    lr: float
    rho: float
    beta: Schedule
    gamma: Schedule


def strongly_concave(
    lipschitz_x: float | Sequence[float],
    lipschitz_y: float,
    theta: float,
    *,
    lr: float | None = None,
    rho: float | None = None,
) -> Options:
    """Return options that meet (31), for f strongly concave in y with modulus `theta`.

    The Lipschitz constants are those of the gradients in x (one for each block, or their largest)
    and in y. `lr` defaults to 1 / lipschitz_x and `rho` to 0.9 of its bound.

    >>> strongly_concave(2.0, 1.0, theta=1.0)["rho"]
    0.225
    """
    l_x, l_y, lr = _constants(lipschitz_x, lipschitz_y, lr)
    rho_limit = positive("theta", theta) / (4 * l_y**2)
    rho = 0.9 * rho_limit if rho is None else positive("rho", rho)
    if rho >= rho_limit:
        raise ValueError(f"(31) needs rho < theta / (4 L_y^2) = {rho_limit:g}, got {rho}")
    beta = max(1.01 * _beta_limit_31(l_x, l_y, theta, lr, rho), 0.01 / lr)
    return Options(lr=lr, rho=rho, beta=beta, gamma=0.0)


def concave(
    lipschitz_x: float | Sequence[float],
    lipschitz_y: float,
    rho: float,
    *,
    lr: float | None = None,
    kappa: float = 2.1,
) -> Options:
    """Return gamma_r = 1 / (rho r^(1/4)) with the beta_r of (64), for f concave or linear in y.

    `kappa` must exceed 2. It is raised where that is needed for beta_r > lipschitz_x, as (39)
    asks. `lr` defaults to 1 / lipschitz_x.
    """
    l_x, l_y, lr = _constants(lipschitz_x, lipschitz_y, lr)
    rho = positive("rho", rho)
    if not finite("kappa", kappa) > 2:
        raise ValueError(f"(64) needs kappa > 2, got {kappa}")
    offset = rho * l_y**2 - 2 / lr
    scale = max(2 * kappa * rho * l_y**2, 1.01 * l_x - offset)
    return Options(
        lr=lr, rho=rho, beta=PowerLaw(scale, 0.5, offset), gamma=PowerLaw(1 / rho, -0.25)
    )


def broken_conditions(
    lipschitz_x: float | Sequence[float],
    lipschitz_y: float,
    *,
    lr: float,
    rho: float,
    beta: Schedule,
    gamma: Schedule,
    theta: float | None = None,
    iterations: int = 10_000,
) -> list[str]:
    """Say which of the paper's sufficient conditions a choice breaks; an empty list means none.

    With `theta` these are (31), otherwise (38) and (39). Each is checked for r up to `iterations`.
    The two limits in (38) are exact for a PowerLaw, and otherwise judged from the decay over the
    second half of that range.

    >>> broken_conditions(1.0, 1.0, **concave(1.0, 1.0, rho=0.1))
    []
    """
    l_x, l_y, lr = _constants(lipschitz_x, lipschitz_y, lr)
    rho = positive("rho", rho)
    steps = range(1, count("iterations", iterations, least=2) + 1)
    betas = [value_at("beta", beta, r) for r in steps]
    gammas = [value_at("gamma", gamma, r) for r in steps]
    if theta is not None:
        rho_limit = positive("theta", theta) / (4 * l_y**2)
        beta_limit = _beta_limit_31(l_x, l_y, theta, lr, rho)
        conditions = {
            f"(31) rho < {rho_limit:g}": [rho < rho_limit],
            f"(31) beta > {beta_limit:g}": [b > beta_limit for b in betas],
            "(31) beta is constant and positive": [b == betas[0] > 0 for b in betas],
            "(31) gamma = 0": [g == 0 for g in gammas],
        }
    elif min(gammas) == 0:
        conditions = {"(38) gamma > 0": [g > 0 for g in gammas]}
    else:
        power = _decay_power(gamma, gammas)
        conditions = {
            "(38) gamma does not rise": [now >= then for now, then in pairwise(gammas)],
            "(38) gamma tends to 0": [power < 0],
            "(38) the sum of gamma^2 diverges": [power >= -0.5 - 1e-9],
            "(38) 1/gamma grows by at most rho/5 a step": [
                1 / then - 1 / now <= rho / 5 for now, then in pairwise(gammas)
            ],
            "(39) beta > rho L_y^2 + 4 L_y^2 / (rho gamma^2) - 2/lr": [
                (b + 2 / lr - rho * l_y**2) * rho * g * g > 4 * l_y**2
                for b, g in zip(betas, gammas, strict=True)
            ],
        }
    if theta is None:
        conditions[f"(39) beta > L_x = {l_x:g}"] = [b > l_x for b in betas]
    return [
        f"{name}: fails" + (f" at r = {holds.index(False) + 1}" if len(holds) > 1 else "")
        for name, holds in conditions.items()
        if not all(holds)
    ]


def _constants(
    lipschitz_x: Any, lipschitz_y: float, lr: float | None
) -> tuple[float, float, float]:
    blocks = lipschitz_x if isinstance(lipschitz_x, Sequence) else [lipschitz_x]
    l_x = max(positive("lipschitz_x", constant) for constant in blocks)
    return l_x, positive("lipschitz_y", lipschitz_y), 1 / l_x if lr is None else positive("lr", lr)


def _beta_limit_31(l_x: float, l_y: float, theta: float, lr: float, rho: float) -> float:
    return l_y**2 * (2 / (theta**2 * rho) + rho / 2) + l_x / 2 - 1 / lr


def _decay_power(gamma: Schedule, gammas: list[float]) -> float:
    if isinstance(gamma, PowerLaw):
        return 0.0 if gamma.offset > 0 else gamma.power
    half = len(gammas) // 2
    return log(gammas[-1] / gammas[half - 1]) / log(len(gammas) / half)
