"""The worst perturbation of each sample, for adversarial training."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from ._checks import count, non_negative
from ._tensors import per_instance, to_tensor, widen
from .prox import Ball, Box
from .prox.base import ProxLike, check_prox

# The first step spans this many radii, which crosses the set, and the steps then fall evenly.
FIRST_STEP = 2.0
# Gradients are taken of the losses times this, which float16 then does not round to zero. A sample
# whose gradient overflows or is faint changes its own factor by the second number.
LOSS_SCALE, RESCALE, FAINT = 2.0**10, 2.0**8, 2.0**-7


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
    statistics as they were. The result has no graph.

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

    Example:
        >>> inputs, weights = torch.tensor([[0.5, 0.95]]), torch.tensor([-2.0, 1.0])
        >>> losses_of = lambda delta: (inputs + delta) @ weights
        >>> worst_perturbation(losses_of, inputs, Box(-0.1, 0.1), bounds=(0, 1))
        tensor([[-0.1000,  0.0500]])
    """
    steps = count("steps", steps)
    with torch.inference_mode(False), torch.no_grad(), _leaving_modules_alone():
        region = _Region(like, within, bounds, penalty)
        delta = region.random_point() if random_start else region.project(region.zeros, 0.0)
        scale = widen(like.new_full((len(like),), LOSS_SCALE))
        for step in range(steps):
            gradient = _gradient(losses_of, delta, like.dtype, scale)
            sizes = torch.linalg.vector_norm(gradient.reshape(len(like), -1), dim=1)
            if penalty:
                delta = region.ascend_with_penalty(delta, gradient / per_instance(scale, delta))
            else:
                delta = region.ascend(delta, gradient, FIRST_STEP * (1 - step / steps))
            scale = torch.where(sizes < FAINT, RESCALE * scale, scale).clamp_(max=RESCALE**5)
            scale = torch.where(sizes < math.inf, scale, scale / RESCALE)
        return delta.to(like.dtype)


def _gradient(
    losses_of: Callable[..., Any], delta: Tensor, dtype: torch.dtype, scale: Tensor
) -> Tensor:
    """Return each sample's gradient, times its scale."""
    with torch.enable_grad():
        delta = delta.detach().requires_grad_()
        losses = losses_of(delta.to(dtype))
    if not isinstance(losses, Tensor) or losses.shape[:1] != delta.shape[:1]:
        got = tuple(losses.shape) if isinstance(losses, Tensor) else losses
        raise ValueError(
            f"losses_of must return a loss for each of the {len(delta)} samples, as "
            f"reduction='none' gives, got {got!r}"
        )
    if losses.requires_grad:
        seeds = per_instance(scale, losses).expand(losses.shape)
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
        self._dims, self._radius = tuple(range(1, like.ndim)), zeros.new_full((), math.inf)
        pairs = zip(bounds or (None, None), (-math.inf, math.inf), strict=True)
        self._limits = [
            zeros.new_full((), open_side) if bound is None else to_tensor(bound).to(zeros) - like
            for bound, open_side in pairs
        ]
        given = torch.tensor(math.inf, device="cpu")
        if isinstance(within, Box):
            check_prox("within", within, [like])
            self._limits = [within(limit.expand_as(like)) for limit in self._limits]
            given = (within.high.tensor - within.low.tensor) / 2
            self._radius = given.to(zeros)
        elif isinstance(within, Ball):
            self._dims = self._dims if within.dim in (-1, None) else (within.dim or 0,)
            given = within.radius.tensor
            self._radius = per_instance(given.to(zeros), like)
        self._is_finite = bool(given.isfinite().all())
        if not (penalty or self._is_finite):
            raise ValueError(f"the search needs a finite Box, a Ball or a penalty, got {within!r}")
        self._last: tuple[Tensor, Tensor, Tensor] | None = None

    def random_point(self) -> Tensor:
        if not self._is_finite:
            raise ValueError("random_start needs a finite Box or a Ball to draw from")
        if not self._is_ball:
            return torch.lerp(self._limits[0], self._limits[1], torch.rand_like(self.zeros))
        direction = torch.randn_like(self.zeros)
        lengths = self._lengths(direction)
        return self.project(direction * (self._radius * torch.rand_like(lengths) / lengths), 0.0)

    def ascend(self, delta: Tensor, gradient: Tensor, radii: float) -> Tensor:
        """Go this many radii the steepest way in the set's own norm, unless it has overflowed."""
        if not self._is_ball:
            return self.project(delta.addcmul(gradient.sign(), self._radius, value=radii), 0.0)
        move = (gradient * (radii * self._radius / self._lengths(gradient))).nan_to_num_(0, 0, 0)
        return self.project(move.add_(delta), 0.0)

    def ascend_with_penalty(self, delta: Tensor, gradient: Tensor) -> Tensor:
        """The y-update (13), with the losses' curvature from the last two gradients for 1 / rho."""
        curvature = torch.zeros_like(lengths := self._lengths(gradient))
        gradient = torch.where(lengths.isfinite(), gradient, self._penalty * delta)
        if self._last is not None:
            moved, turned = delta - self._last[0], gradient - self._last[1]
            bend = (moved * turned).sum(self._dims, keepdim=True) if self._dims else moved * turned
            secant = (-bend / self._lengths(moved).square()).nan_to_num(0, 0, 0)
            curvature = secant.clamp(min=self._last[2] / 2)
        self._last, step = (delta, gradient, curvature), 1 / (self._penalty + curvature)
        return self.project(step * (gradient + curvature * delta), step)

    def project(self, delta: Tensor, step: Any) -> Tensor:
        """Move `delta` into the set, in place. A ball within bounds may have a nearer point."""
        delta = delta if self._prox is None else self._prox(delta, step)
        delta = delta.clamp_(*self._limits)
        if self._is_ball:
            delta.mul_((self._radius / self._lengths(delta)).nan_to_num_(1).clamp_(max=1))
        return delta

    def _lengths(self, vectors: Tensor) -> Tensor:
        if not self._dims:
            return vectors.abs()
        return torch.linalg.vector_norm(vectors, dim=self._dims, keepdim=True)


@contextlib.contextmanager
def _leaving_modules_alone() -> Iterator[None]:
    """Within this, no norm layer that is called tracks its statistics, and no DDP reduces."""
    seen: set[nn.Module] = set()

    def before_call(module: nn.Module, _: Any) -> None:
        if module in seen:
            return
        seen.add(module)
        if isinstance(module, DistributedDataParallel):
            undo.enter_context(module.no_sync())
        elif module.training and getattr(module, "track_running_stats", False):
            buffers = list(module.buffers(recurse=False))
            undo.callback(_put_back, buffers, [buffer.clone() for buffer in buffers])

    with contextlib.ExitStack() as undo, register_module_forward_pre_hook(before_call):
        yield


def _put_back(buffers: list[Tensor], values: list[Tensor]) -> None:
    for buffer, value in zip(buffers, values, strict=True):
        buffer.data.copy_(value)
