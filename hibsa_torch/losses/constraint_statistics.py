"""Each constraint's running mean, noise and size."""

import torch
from torch import Tensor

from . import yardstick

NAMES = ("visits", "mean", "last", "noise", "square", "peak", "loss")
SMOOTHING = 0.1
# A constraint that is met up to this share of its largest values, or up to this many standard
# errors of its running mean, counts as met.
MET_WITHIN, STANDARD_ERRORS = 1e-3, 2


def tolerances(state: dict[str, Tensor], lag: float) -> Tensor:
    """Return the violations up to which the constraints count as met."""
    error = standard_error(state["noise"], lag)
    return torch.maximum(STANDARD_ERRORS * error, MET_WITHIN * state["peak"])


def standard_error(noise: Tensor, lag: float) -> Tensor:
    """Return that of the running mean, given the variance of one batch's value."""
    rate = yardstick.over(SMOOTHING, lag)
    return (noise * rate / (2 - rate)).sqrt()


def updated(old: dict[str, Tensor], values: Tensor, loss: Tensor, lag: float) -> dict[str, Tensor]:
    """Return the running statistics with one more visit. Each starts as a plain mean."""
    visits = old["visits"] + 1
    fast, medium, slow = (
        visits.reciprocal().clamp(min=yardstick.over(rate, lag))
        for rate in (SMOOTHING, yardstick.NOISE_RATE, yardstick.LEVEL_RATE)
    )
    # Differences between visits leave out a slow drift.
    jump = torch.where(visits > 1, values - old["last"], 0)
    square = old["square"].lerp(values.square(), slow)
    return {
        "visits": visits,
        "mean": old["mean"].lerp(values, fast),
        "last": values,
        "noise": old["noise"].lerp(jump.square() / 2, medium),
        "square": square,
        "peak": torch.maximum(old["peak"], square.sqrt()),
        "loss": old["loss"].lerp(loss, slow),
    }
