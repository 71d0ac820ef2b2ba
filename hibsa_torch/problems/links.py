"""What the wireless problems share: interfering links, their rates, and max-min fairness."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..solvers import Result, minimax
from .inputs import as_array, expanded, require


@dataclass(frozen=True, repr=False)
class RateResult(Result):
    """A `Result` whose `value` is the utility in bits, with each user's unweighted `rates`."""

    rates: Tensor = field(kw_only=True)


class Links(NamedTuple):
    """direct[k, n], cross[n, k, j] with a zero diagonal, and noise[k, n]."""

    direct: Tensor
    cross: Tensor
    noise: Tensor

    def rates(self, powers: Tensor, jamming: Tensor | None = None) -> Tensor:
        """Return each user's rate, summed over the channels."""
        received = (powers.mT.unsqueeze(-2) @ self.cross).squeeze(-2).mT + self.noise
        received = received if jamming is None else received + jamming
        return (self.direct * powers / received).log1p().sum(-1) / math.log(2)


def checked_gains(gains: Any) -> Tensor:
    tensor = as_array("gains, which are powers |h|^2,", gains)
    tensor = tensor[..., None] if tensor.ndim == 2 else tensor
    if tensor.ndim not in (3, 4) or tensor.shape[-3] != tensor.shape[-2]:
        raise ValueError(
            "gains must have shape (users, users, channels), or that after a batch dimension; "
            f"got {tuple(tensor.shape)}"
        )
    require("gains", tensor, tensor >= 0, "non-negative (linear, not dB)")
    return tensor


def links_of(gains: Tensor, noise: Any) -> Links:
    direct = gains.diagonal(0, -3, -2).mT.contiguous()
    cross = gains.movedim(-1, -3).clone(memory_format=torch.contiguous_format)
    cross.diagonal(0, -2, -1).zero_()
    noise = expanded("noise", noise, direct.shape[:-1], gains)
    return Links(direct, cross, noise[..., None])


def check_every_user_is_heard(strength: Tensor) -> None:
    if not (strength > 0).all():
        *instance, user = (strength <= 0).nonzero()[0].tolist()
        where = f" of instance {instance[0]}" if instance else ""
        raise ValueError(f"user {user}{where} has no direct gain, so the least rate is always 0")


def max_min(
    rates: Callable[[Tensor, Any], Tensor],
    x0: Tensor,
    prox: Any,
    data: Any,
    weights: Tensor,
    options: dict[str, Any],
) -> Result:
    """Maximise the least weighted rate.

    The adaptive solver gets the rates' logarithms. They have the same optima at any scale, and no
    step can switch a user off. The paper's iteration gets the rates themselves, as in the paper.
    """
    as_posed = options.get("steps") is not None

    def losses(x: Tensor, rows: tuple[Any, Tensor]) -> Tensor:
        weighted = rows[1] * rates(x, rows[0])
        return -weighted if as_posed else -weighted.log()

    return minimax(losses, x0, prox, batched=weights.ndim == 2, data=(data, weights), **options)


def with_rates(result: Result, rates: Tensor, value: Tensor, **replaced: Any) -> RateResult:
    fields: dict[str, Any] = vars(result) | {"value": value, **replaced}
    return RateResult(**fields, rates=rates)
