"""Classical power control in NumPy. gains[k, j, n] is from transmitter k to receiver j."""

from collections.abc import Callable

import numpy as np

Array = np.ndarray


def best_common_rate(
    gains: Array, noise: float | Array = 1.0, budget: float | Array = 1.0
) -> Array:
    """Return the global max-min rate on one channel, from the Perron root. Takes a batch."""
    gains = gains[..., 0]
    users = gains.shape[-1]
    direct = np.einsum("...kk->...k", gains)
    coupling = np.swapaxes(gains, -1, -2) * (1 - np.eye(users)) / direct[..., None]
    per_budget = np.eye(users) / budget
    radii = [
        abs(np.linalg.eigvals(coupling + (noise / direct)[..., None] * row)).max(-1)
        for row in per_budget
    ]
    return np.log2(1 + 1 / np.max(radii, 0))


def bisection(gains: Array, noise: float, budget: float, accuracy: float = 1e-7) -> Array:
    """Return the same by bisection on the common SINR, with all layouts in each linear solve."""
    gains = gains[..., 0]
    direct, identity = np.einsum("...kk->...k", gains), np.eye(gains.shape[-1])
    coupling = np.swapaxes(gains, -1, -2) * (1 - identity) / direct[..., None]
    floors = noise / direct
    low, high = 1 / (coupling.sum(-1) + floors / budget).max(-1), (budget / floors).min(-1)
    while (high > low * (1 + accuracy)).any():
        sinr = np.sqrt(low * high)
        powers = np.linalg.solve(identity / sinr[..., None, None] - coupling, floors[..., None])
        reached = ((powers > 0) & (powers <= budget)).all((-2, -1))
        low, high = np.where(reached, sinr, low), np.where(reached, high, sinr)
    return np.log2(1 + low)


def signal_and_interference(gains: Array, powers: Array, noise: float) -> tuple[Array, Array]:
    signal = np.einsum("kkn->kn", gains) * powers
    return signal, np.einsum("kjn,kn->jn", gains, powers) - signal + noise


def sum_rate(gains: Array, powers: Array, noise: float) -> float:
    signal, interference = signal_and_interference(gains, powers, noise)
    return float(np.log2(1 + signal / interference).sum())


def wmmse(gains: Array, noise: float, budget: float, iterations: int = 500) -> list[float]:
    """Return the sum rate of the start and each iteration (Shi, Razaviyayn, Luo and He, 2011)."""
    amplitude = np.sqrt(np.einsum("kkn->kn", gains))

    def update(powers: Array) -> Array:
        signal, interference = signal_and_interference(gains, powers, noise)
        receive = amplitude * np.sqrt(powers) / (signal + interference)
        weight = 1 + signal / interference
        gain = weight * receive * amplitude
        load = np.einsum("kjn,jn->kn", gains, weight * receive**2)
        if gains.shape[-1] == 1:
            return np.minimum((gain / load) ** 2, budget)
        high = np.linalg.norm(gain, axis=-1, keepdims=True) / np.sqrt(budget)
        return _within_budget(lambda mu: (gain / (mu + load + 1e-300)) ** 2, high, budget)

    return _ascend(update, gains, noise, budget, iterations)


def pricing(gains: Array, noise: float, budget: float, iterations: int = 500) -> list[float]:
    """Return the same for interference pricing, with the prices refreshed after each user."""

    def respond(user: int, powers: Array) -> Array:
        signal, interference = signal_and_interference(gains, powers, noise)
        prices = 1 / interference - 1 / (interference + signal)
        prices[user] = 0
        cost, floor = (gains[user] * prices).sum(0), interference[user] / gains[user, user]
        high = (1 / floor).max(keepdims=True)
        return _within_budget(lambda mu: np.maximum(1 / (mu + cost) - floor, 0), high, budget)

    def update(powers: Array) -> Array:
        for user in range(len(powers)):
            powers[user] = respond(user, powers)
        return powers

    return _ascend(update, gains, noise, budget, iterations)


def _ascend(
    update: Callable[[Array], Array], gains: Array, noise: float, budget: float, iterations: int
) -> list[float]:
    powers = np.full(gains.shape[1:], budget / gains.shape[-1])
    rates = [sum_rate(gains, powers, noise)]
    for _ in range(iterations):
        powers = update(powers)
        rates.append(sum_rate(gains, powers, noise))
        if rates[-1] - rates[-2] < 1e-7:
            break
    return rates


def _within_budget(powers_at: Callable[[Array], Array], high: Array, budget: float) -> Array:
    """Bisect for the least multiplier at which the powers fit; they do at `high`."""
    low = np.zeros_like(high)
    for _ in range(50):
        middle = (low + high) / 2
        over = powers_at(middle).sum(-1, keepdims=True) > budget
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return powers_at(high)
