"""What the wireless problems share: interfering links, their rates, and max-min fairness."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from ..._plain_parts import PlainParts
from ..._tensors import broadcasts_to
from ...solvers import FixedSteps, Result, minimax
from ...solvers.api import default_tol
from ..inputs import as_array, expanded, require, with_graph


@dataclass(frozen=True, repr=False)
class RateResult(Result):
    """A `Result` whose `value` is the utility in bits, with each user's unweighted `rates`."""

    rates: Tensor = field(kw_only=True)


class Links(NamedTuple):
    """direct[k, n], cross[n, k, j] with self-interference on the diagonal, and noise[k, n]."""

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
            f"got {tuple(tensor.shape)}{_likely_cause(tensor.shape)}"
        )
    require("gains", tensor, tensor >= 0, "non-negative (linear, not dB)")
    return tensor


def _likely_cause(shape: torch.Size) -> str:
    if len(shape) == 3 and shape[1] == shape[2]:
        return (
            ". For a batch of layouts on one channel pass gains[..., None]; if the first axis is "
            "the channels, pass np.moveaxis(gains, 0, -1)"
        )
    if len(shape) == 4 and shape[0] == shape[1]:
        return ". If the instances come last, as is usual in MATLAB, pass np.moveaxis(gains, -1, 0)"
    if len(shape) == 4 and shape[2] == shape[3]:
        return ". If the channels come second, pass np.moveaxis(gains, 1, -1)"
    return ""


def links_of(gains: Tensor, noise: Any, self_gains: Any = 0.0) -> Links:
    direct = gains.diagonal(0, -3, -2).mT.contiguous()
    cross = gains.movedim(-1, -3).clone(memory_format=torch.contiguous_format)
    own = per_link("self_gains", self_gains, direct, zero_ok=True)
    cross.diagonal(0, -2, -1).copy_(own.mT)
    return Links(direct, cross, per_link("noise", noise, direct))


def per_link(name: str, value: Any, direct: Tensor, zero_ok: bool = False) -> Tensor:
    """Return values[k, n], or values[k, 1] if they fit the users alone, which is tried first."""
    given, (*_, users, channels) = as_array(name, value), direct.shape
    is_vector = given.squeeze().shape == (users,)
    if given.shape == (1, users) and users == channels > 1 and direct.ndim == 2:
        raise ValueError(
            f"{name} of shape (1, {users}) could be for each user or for each channel; pass shape "
            f"({users},) for the first, or ({users}, {channels}) for the second"
        )
    for_users = broadcasts_to(given.shape, direct.shape[:-1]) or is_vector or channels == 1
    if for_users or given.numel() == 1:
        return expanded(name, given, direct.shape[:-1], direct, zero_ok=zero_ok)[..., None]
    return expanded(name, given, direct.shape, direct, zero_ok=zero_ok)


def noise_of(links: Links) -> Tensor:
    """Return the noise as it was given: for each user, or for each user and channel."""
    return links.noise[..., 0] if links.noise.shape[-1] == 1 else links.noise


def served_users(strength: Tensor, weights: Tensor) -> Tensor:
    """Return who has a weight and a direct gain. In a batch, a user without the gain only warns."""
    require("each instance's largest weight", weights.amax(-1), weights.amax(-1) > 0, "positive")
    dead = (strength <= 0) & (weights > 0)
    if dead.any():
        *instance, user = dead.nonzero()[0].tolist()
        where = f" of instance {instance[0]}" if instance else ""
        text = f"user {user}{where} has no direct gain, so the least rate is always 0"
        if not instance:
            raise ValueError(f"{text}; a weight of 0 drops a user")
        warnings.warn(
            f"{text} there. The others are served as if it had the weight 0", stacklevel=3
        )
    return (strength > 0) & (weights > 0)


def stand_in_weights(weights: Tensor, most_rates: Tensor, served: Tensor) -> Tensor:
    """Users who are not served are solved as isolated links with a rate of about 1 bit.

    Under these weights they never are the worst, so all instances keep one shape.
    """
    bound = (weights * most_rates).masked_fill(~served, torch.inf).amin(-1, keepdim=True)
    return torch.where(served, weights, 2 * bound.detach().nan_to_num(posinf=1))


def least_rate(rates: Tensor, weights: Tensor) -> Tensor:
    return (weights * rates).masked_fill(weights == 0, torch.inf).amin(-1)


class Wireless(PlainParts):
    """Keeps the constructor's arguments if any needs a gradient."""

    _arguments: dict[str, Any] | None = None
    _part_kinds: ClassVar[dict[str, Any]] = {"links": Links}

    def _remember(self, arguments: dict[str, Any]) -> None:
        given = {name: value for name, value in arguments.items() if name != "self"}
        if any(map(_requires_grad, given.values())):
            self._arguments = given

    def _with_graph(self, differentiable: bool) -> Self | None:
        """Return this problem as a function of its arguments, if gradients are wanted."""
        if self._arguments is None or not (differentiable and torch.is_grad_enabled()):
            return None
        return with_graph(type(self), self._arguments)


def _requires_grad(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_requires_grad, value))
    return getattr(value, "requires_grad", False)


def max_min(
    rates: Callable[[Tensor, Any], Tensor],
    x0: Tensor,
    prox: Any,
    data: Any,
    weights: Tensor,
    options: dict[str, Any],
    inequalities: Callable[[Tensor, Any], Tensor] | None = None,
    y0: Tensor | None = None,
    tols: Tensor | None = None,
) -> Result:
    """Maximise the least weighted rate.

    The adaptive solver gets the rates' logarithms. They have the same optima at any scale, and no
    step can switch a user off. The paper's iteration gets the rates themselves, as in the paper.

    With `y0`, the start is expected to be the solution. Only instances whose gap says otherwise
    are solved. `tols` has a larger tolerance for each instance that needs one, and else 0.
    """
    as_posed, batched = options.get("steps") is not None, weights.ndim == 2
    at_start = {"steps": FixedSteps(), "max_iter": 0, "progress": False}

    def losses(x: Tensor, own: tuple[Any, Tensor]) -> Tensor:
        weighted = own[1] * rates(x, own[0])
        return -weighted if as_posed else -weighted.log()

    def run(rows: Any, **more: Any) -> Result:
        own = type(data)(*(part[rows] for part in data)), weights[rows]
        limits = None if inequalities is None else lambda x, own: inequalities(x, own[0])
        more |= {"data": own, "inequalities": limits, "y0": None if y0 is None else y0[rows]}
        more = {"differentiable": False} | options | more
        return minimax(losses, x0[rows], prox, batched=batched, **more)

    if options.get("differentiable"):
        return run(..., **at_start)
    widest = {} if tols is None or not tols.any() else {"tol": tols.max().item()}
    if any(options.get(key) for key in ("history", "callback")) or (y0 is None and not widest):
        return run(..., **widest)
    result = run(..., **at_start | ({} if batched else widest))
    if not batched:
        return result if result.converged else run(..., **widest)
    is_wide = torch.zeros_like(result.converged) if tols is None else tols > 0
    for mask, more in ((~is_wide, {}), (is_wide, widest)):
        rows = (mask & ~result.converged).nonzero()[:, 0]
        if len(rows):
            result = replace(_merged(result, run(rows, **more), rows), **more)
    return result


def with_gradients(result: Result, solve: Callable[..., Result]) -> Result:
    """Return the same result in the graph of `solve(x0, options, y0)`, which takes no step."""
    y0 = torch.cat([result.y, *(result.multipliers or {}).values()], -1)
    again = solve(result.x, {"differentiable": True, "tol": result.tol}, y0)
    return replace(result, x=again.x, y=again.y, multipliers=again.multipliers)


def with_default_tol(options: dict[str, Any], like: Tensor) -> dict[str, Any]:
    """The work is done in float64, but the default tolerance is that of the data's precision."""
    coarse = torch.finfo(like.dtype).bits < 64 and options.get("tol") is None
    return options | {"tol": default_tol(torch.finfo(like.dtype).eps)} if coarse else options


def _merged(whole: Any, part: Any, rows: Tensor) -> Any:
    """Return `whole`, a result or one of its fields, with these rows replaced."""
    if isinstance(whole, Result):
        return replace(whole, **_merged(vars(whole), vars(part), rows))
    if isinstance(whole, dict):
        return {key: _merged(value, part[key], rows) for key, value in whole.items()}
    if isinstance(whole, list):
        new = dict(zip(rows.tolist(), part, strict=True))
        return [new.get(row, old) for row, old in enumerate(whole)]
    return whole.index_copy(0, rows, part) if isinstance(whole, Tensor) else whole


def with_rates(result: Result, rates: Tensor, value: Tensor, **replaced: Any) -> RateResult:
    fields: dict[str, Any] = vars(result) | {"value": value, **replaced}
    fields |= {name: fields[name].to(value.dtype) for name in ("y", "gap")}
    return RateResult(**fields, rates=rates)
