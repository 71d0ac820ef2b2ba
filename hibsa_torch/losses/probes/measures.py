"""What a probe measures: the size of the loss's gradient, and each constraint's slope."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..ledger import muted
from .meeting import CannotProbe, Meeting

# Up to this many constraints get a backward pass each. More share six passes.
FEW, RANDOM_DIRECTIONS = 8, 3


def passes(constraints: int, indexed: bool) -> int:
    """Return the number of backward passes in a probe."""
    return 2 if indexed else 1 + constraints if constraints <= FEW else 3 + RANDOM_DIRECTIONS


def probe(
    loss: Tensor, values: Tensor, signs: Tensor, indexed: bool, x: list[Tensor], step: int
) -> Tensor:
    """Return rows of |grad loss|^2, of a squared slope, and of the price times that square.

    A constraint's slope is |grad g|, times the root of the number of constraints that share the
    loss's gradient. Its price is the multiplier with which it would best cancel that gradient.

    Args:
        signs: of the violations, and zero for constraints that have no value.
        indexed: whether the values are instances of one constraint, and so share a slope.
        x: the tensors that are trained.
    """
    if not loss.requires_grad:
        raise CannotProbe("the loss has no gradient")
    device = values.device.type
    plain = torch.amp.is_autocast_available(device)
    with torch.autocast(device, enabled=False) if plain else contextlib.nullcontext():
        meeting = Meeting(loss.clone(), values, x)
        try:
            with muted(meeting.nodes), torch.autograd.set_detect_anomaly(False):
                many = partial(_estimated, noise=_normal_noise(signs, step))
                measure: Any = _together if indexed else _each if len(values) <= FEW else many
                return measure(meeting, signs).nan_to_num(0, 0, 0) * signs.abs()
        except RuntimeError as error:
            raise CannotProbe(f"torch refused ({str(error).splitlines()[0]})") from None


def _each(meeting: Meeting, signs: Tensor) -> Tensor:
    force, seeds, columns = meeting.of_loss(), signs.diag(), []
    for seed in seeds:
        rows = _products(force, meeting.of_constraints(seed), signs)
        columns.append((rows * (rows[1] > 0)).sum(1))  # over the tensors that both reach
    forces, slopes, prices = torch.stack(columns, 1)
    crowd = signs.abs().sum()
    return torch.stack([forces, crowd * slopes, crowd * prices])


def _together(meeting: Meeting, signs: Tensor) -> Tensor:
    sums = _products(meeting.of_loss(), meeting.of_constraints(signs), signs).sum(1, keepdim=True)
    return sums.expand(-1, len(signs))


def _estimated(meeting: Meeting, signs: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
    """Every |grad g| at once: the root mean square of g's slopes along random directions."""
    seed = signs.clone().requires_grad_()
    pulled = [part for part in meeting.of_constraints(seed) if part.requires_grad]
    squares = torch.zeros_like(signs)
    for _ in range(RANDOM_DIRECTIONS):
        directions = [noise(part) for part in pulled]
        slopes = torch.autograd.grad(pulled, seed, directions, retain_graph=True)[0]
        squares += slopes.square() / RANDOM_DIRECTIONS
    # Constraints that pull the same way add up to more than the root of their number.
    seed = (signs * squares.rsqrt()).nan_to_num(0, 0, 0)
    force, crowd, price = _together(meeting, seed)
    least = crowd.clamp(min=signs.abs().sum())
    return torch.stack([force, least * squares, least / crowd * price * squares.sqrt()])


def _normal_noise(like: Tensor, step: int) -> Callable[[Tensor], Tensor]:
    """The user's random numbers stay as they are, and a resumed run draws the same."""
    generator = None if like.is_meta else torch.Generator(like.device).manual_seed(step)
    return lambda part: torch.randn(part.shape, generator=generator, device=like.device).to(part)


def _products(force: list[Tensor], pull: list[Tensor], like: Tensor) -> Tensor:
    """Return rows of |force|^2, |pull|^2 and -force . pull, with a column for each tensor."""
    columns = [
        torch.stack([f.square().sum(), p.square().sum(), -(f * p).sum()]).to(like)
        for f, p in zip(force, pull, strict=True)
    ]
    return torch.stack(columns, 1)
