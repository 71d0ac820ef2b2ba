"""The worst perturbation of each sample, for adversarial training."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._checks import count, non_negative
from ._clock import is_recording
from ._modes import AttackPass
from ._readout import Readout
from ._tensors import is_on_host, moved, per_instance, to_tensor, widen
from .prox import Ball, Box
from .prox.base import ProxLike

# The first step spans this many radii, which crosses the set, and the steps then fall evenly.
FIRST_STEP = 2.0
# Each sample's loss is scaled so that its gradient has a length near 1, which float16 neither
# rounds to zero nor overflows.
FIRST_SCALE, MOST_CHANGE, MOST_SCALE = 2.0**10, 2.0**8, 2.0**40
# Inputs may lie outside their bounds by this many roundings.
ROUNDINGS = 4

# Counts of faulty samples on their way from a device, which a later call reports.
_LATE = Readout()


def worst_perturbation(
    losses_of: Callable[[Tensor], Tensor],
    like: Tensor,
    within: ProxLike | None = None,
    steps: int = 10,
    *,
    penalty: float = 0.0,
    bounds: tuple[Any, Any] | None = None,
    random_start: bool = False,
) -> Tensor:
    """Return the perturbation of `like` that raises each sample's loss most.

    It costs `steps` forward and backward passes, which leave the model's gradients and running
    statistics as they were. A sample that has no gradient at the start, as under a consistency
    loss, goes on from a random point.

    Args:
        losses_of: maps a perturbation to one loss, or one row of losses, for each sample.
        like: the clean inputs, such as images or embeddings, with the samples first.
        within: the set of perturbations: a `Box`, or a `Ball`. A ball with the default `dim` is
            over each whole sample; for one around each token's embedding, give that dimension's
            number. With `penalty`, it may be any prox, or None.
        steps: the number of passes.
        penalty: take penalty / 2 * |perturbation|^2 off each loss. In place of a set, this is
            Wasserstein-robust training. It must exceed the losses' curvature in the inputs.
        bounds: (low, high) for `like + perturbation`, such as (0, 1) for images.
        random_start: start at a random point of the set, and not at zero.

    Returns:
        A tensor of the shape and dtype of `like`, with no graph.

    Raises:
        ValueError: if `like` lies outside `bounds`, or `losses_of` gives no loss for each sample
            that depends on the perturbation.

    Warns:
        UserWarning: if some samples had no gradient in any pass, and so were not attacked. On a
            GPU, this and the error for `bounds` come a call or two late, unless gradients are off.

    Example:
        >>> inputs, weights = torch.tensor([[0.5, 0.95]]), torch.tensor([-2.0, 1.0])
        >>> losses_of = lambda delta: (inputs + delta) @ weights
        >>> worst_perturbation(losses_of, inputs, Box(-0.1, 0.1), bounds=(0, 1))
        tensor([[-0.1000,  0.0500]])
    """
    steps = count("steps", steps)
    evaluates, infers = not torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.no_grad():
        region = _Region(like, within, bounds, penalty)
        if like.is_cpu:
            _report(region.outside.item(), 0)
        delta = region.random_point() if random_start else region.project(region.zeros, 0.0)
        dims = tuple(range(1, like.ndim))
        mode: Any = AttackPass(infers or like.is_inference())
        scale = delta.new_full((len(like), *[1] * len(dims)), FIRST_SCALE)
        unmoved = torch.ones_like(scale, dtype=torch.bool)
        for step in range(steps):
            gradient = _gradient(losses_of, delta, like.dtype, scale, mode)
            mode = mode and mode.again()
            finite = gradient.nan_to_num(0, 0, 0)
            sizes = _lengths(finite, dims)
            if penalty:  # under which zero is the right answer to no gradient
                delta = region.ascend_with_penalty(delta, gradient / scale)
            else:
                delta = region.ascend(delta, finite, sizes, FIRST_STEP * (1 - step / steps))
                unmoved &= sizes == 0
                if not _is_known_false(unmoved):
                    delta = torch.where(unmoved, region.random_point(), delta)
            if step + 1 < steps:  # a gradient with nothing finite left has overflowed
                _rescale(scale, torch.where(sizes > 0, sizes, _lengths(gradient, dims)))
        _send(torch.stack([region.outside, unmoved.sum() * (not penalty)]), evaluates)
        return delta.to(like.dtype)


def _is_known_false(marks: Tensor) -> bool:
    return is_on_host(marks) and not is_recording() and not marks.any()


def _send(faults: Tensor, waits: bool) -> None:
    """An evaluation waits for its results anyway, and may have no later call."""
    if type(faults) is not Tensor or faults.is_meta or is_recording():
        return
    if waits or faults.is_cpu:
        _report(*faults.tolist())
    else:
        _LATE.send(faults, lambda arrived: _report(*arrived.tolist()))
    _LATE.deliver()


def _report(outside: float, unmoved: float) -> None:
    if outside:
        raise ValueError(
            f"{outside:.0f} entries of the inputs lie outside bounds. If the inputs are "
            "standardised, standardise the bounds too"
        )
    if unmoved:
        warnings.warn(
            f"worst_perturbation found no gradient for {unmoved:.0f} samples, so they only got "
            "random noise and may look robust. If the softmax has saturated, attack the margin "
            "between the logits",
            stacklevel=4,
        )


def _rescale(scale: Tensor, sizes: Tensor) -> None:
    """Both change in place. A gradient that has overflowed counts as the largest."""
    sizes.clamp_(1 / MOST_CHANGE, MOST_CHANGE).nan_to_num_(MOST_CHANGE)
    scale.div_(sizes).clamp_(max=MOST_SCALE)


def _gradient(
    losses_of: Callable[..., Any], delta: Tensor, dtype: torch.dtype, scale: Tensor, mode: Any
) -> Tensor:
    """Return each sample's gradient, times its scale."""
    delta = delta.detach().requires_grad_()
    try:
        with torch.enable_grad(), mode or contextlib.nullcontext():
            losses = losses_of(delta if delta.dtype == dtype else delta.to(dtype))
        return _seeded(losses, delta, scale)
    finally:
        if mode:
            mode.put_back()


def _seeded(losses: Any, delta: Tensor, scale: Tensor) -> Tensor:
    if not isinstance(losses, Tensor) or losses.shape[:1] != delta.shape[:1]:
        got = tuple(losses.shape) if isinstance(losses, Tensor) else losses
        raise ValueError(
            f"losses_of must return a loss for each of the {len(delta)} samples, as "
            f"reduction='none' gives, got {got!r}"
        )
    if losses.requires_grad:
        seeds = scale.view(-1, *[1] * (losses.ndim - 1))
        seeds = seeds if losses.ndim == 1 else seeds.expand(losses.shape)
        (gradient,) = torch.autograd.grad(losses, delta, seeds, allow_unused=True)
        if gradient is not None:
            return gradient
    raise ValueError("the losses do not depend on the perturbation that losses_of is given")


class _Region:
    """Where perturbations may lie, what they cost, and a step that suits that."""

    def __init__(self, like: Tensor, within: ProxLike | None, bounds: Any, penalty: float) -> None:
        if not (isinstance(like, Tensor) and like.is_floating_point() and like.ndim):
            got = like.dtype if isinstance(like, Tensor) else type(like).__name__
            raise TypeError(f"like must be a floating-point batch, such as embeddings, got {got}")
        self.zeros = zeros = widen(torch.zeros_like(like))
        self._penalty, self._is_ball = non_negative("penalty", penalty), isinstance(within, Ball)
        self._prox = None if isinstance(within, Box | Ball) else within
        self._dims = tuple(range(1, like.ndim))
        pairs = zip(bounds or (None, None), (-math.inf, math.inf), strict=True)
        self._limits = [
            zeros.new_full((), open_side) if bound is None else _less(bound, like, zeros)
            for bound, open_side in pairs
        ]
        self.outside = zeros.new_zeros(())
        if bounds is not None and like.numel():
            excess = self._limits[0].maximum(-self._limits[1]).expand_as(like)
            rounding = ROUNDINGS * torch.finfo(like.dtype).eps * like.abs()
            self.outside = (excess > rounding.clamp(min=rounding.mean())).sum()
        if isinstance(within, Box):
            self._limits = [within(limit.expand_as(like)) for limit in self._limits]
            radius = within.high.tensor.sub(within.low.tensor).div_(2)
        elif isinstance(within, Ball):
            self._dims = self._dims if within.dim in (-1, None) else (within.dim or 0,)
            radius = per_instance(within.radius.tensor, like)
        else:
            radius = torch.tensor(math.inf, device="cpu")
        self._radius = moved(radius, zeros.device, zeros.dtype)
        self._is_finite = math.isfinite(radius.sum().item())
        if not (penalty or self._is_finite):
            raise ValueError(f"the search needs a finite Box, a Ball or a penalty, got {within!r}")
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def random_point(self) -> Tensor:
        if not self._is_finite:
            raise ValueError("random_start needs a finite Box or a Ball to draw from")
        if not self._is_ball:
            return torch.lerp(self._limits[0], self._limits[1], torch.rand_like(self.zeros))
        direction = torch.randn_like(self.zeros)
        lengths = _lengths(direction, self._dims)
        return self.project(direction * (self._radius * torch.rand_like(lengths) / lengths), 0.0)

    def ascend(self, delta: Tensor, gradient: Tensor, sizes: Tensor, radii: float) -> Tensor:
        """Go this many radii the steepest way in the set's own norm. `sizes` are by sample."""
        if self._is_ball:
            if self._dims != tuple(range(1, delta.ndim)):
                sizes = _lengths(gradient, self._dims)
            way, reach = gradient, (self._radius / sizes).nan_to_num_(0, 0, 0)
        else:
            way, reach = gradient.sign(), self._radius
        return self.project(torch.addcmul(delta, way, reach, value=radii, out=way), 0.0)

    def ascend_with_penalty(self, delta: Tensor, gradient: Tensor) -> Tensor:
        """The y-update (13), with the losses' curvature from the last two gradients for 1 / rho."""
        curvature = torch.zeros_like(_lengths(gradient, self._dims))
        gradient = torch.where(gradient.isfinite(), gradient, self._penalty * delta)
        if self._last is not None:
            moved, turned = delta - self._last[0], gradient - self._last[1]
            bend = (moved * turned).sum(self._dims, keepdim=True) if self._dims else moved * turned
            secant = (-bend / _lengths(moved, self._dims).square()).nan_to_num(0, 0, 0)
            curvature = secant.clamp(min=self._last[2] / 2)
        self._last, step = (delta, gradient, curvature), 1 / (self._penalty + curvature)
        return self.project(step * (gradient + curvature * delta), step)

    def project(self, delta: Tensor, step: Any) -> Tensor:
        """Move `delta` into the set, in place. A ball within bounds may have a nearer point."""
        delta = delta if self._prox is None else self._prox(delta, step)
        delta = delta.clamp_(*self._limits)
        if self._is_ball:
            delta.mul_((self._radius / _lengths(delta, self._dims)).nan_to_num_(1).clamp_(max=1))
        return delta


def _less(bound: Any, like: Tensor, zeros: Tensor) -> Tensor:
    if isinstance(bound, int | float):
        return bound - like
    return moved(to_tensor(bound), zeros.device, zeros.dtype) - like


def _lengths(vectors: Tensor, dims: tuple[int, ...]) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=dims, keepdim=True) if dims else vectors.abs()
