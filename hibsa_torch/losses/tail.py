"""Training on the worst samples, where there are no groups."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import positive
from .._ranks import Ranks, concatenated, world_size
from .._tensors import widen
from .inputs.grouping import joined


def tail_loss(losses: Any, share: float, *, distributed: Ranks = True) -> Tensor:
    """Return the mean of the worst `share` of the losses: their conditional value at risk.

    Use it with any optimizer. If the share is no whole number of losses, the last counts in part.

    Args:
        losses: one for each sample, in any shape.
        share: above 0 and at most 1. A batch should hold several times 1 / share losses.
        distributed: as for `RobustLoss`. The tail is that of all ranks' losses together, so all
            must call this. It then waits for the device, since their numbers may differ.

    Raises:
        ValueError: unless `share` is above 0 and at most 1.

    Example:
        >>> tail_loss(torch.tensor([1.0, 8.0, 2.0, 4.0]), 0.5)
        tensor(6.)
    """
    if positive("share", share) > 1:
        raise ValueError(f"share must be at most 1, got {share}")
    losses = widen(joined("losses", losses))
    if losses.ndim == 0 or not losses.is_floating_point():
        got = "their mean" if losses.ndim == 0 else losses.dtype
        raise ValueError(
            f"tail_loss needs a loss for each sample, as reduction='none' gives, got {got}"
        )
    losses, ranks = losses.flatten(), world_size(distributed)
    if ranks == 1:
        return _mean_of_worst(losses, share)
    (sizes,), _ = concatenated([losses.new_full((1,), len(losses), dtype=torch.long)], distributed)
    longest = int(sizes.max())
    padded = torch.nn.functional.pad(losses.detach(), (0, longest - len(losses)))
    (everyone,), own = concatenated([padded], distributed)
    # DDP and FSDP average the ranks' gradients, and the tail needs their sum.
    steeper = losses.detach() + ranks * (losses - losses.detach())
    mine = torch.where(losses.isfinite(), steeper, losses)
    everyone = torch.cat([everyone[: own.start], mine, everyone[own.start + len(losses) :]])
    is_real = torch.arange(longest, device=sizes.device) < sizes[:, None]
    return _mean_of_worst(everyone[is_real.flatten()], share)


def _mean_of_worst(losses: Tensor, share: float) -> Tensor:
    if not losses.numel():
        raise ValueError("tail_loss got no losses")
    count = share * len(losses)
    worst = losses.topk(min(math.ceil(count), len(losses))).values
    weights = (count - torch.arange(len(worst), dtype=worst.dtype, device=worst.device)).clamp(0, 1)
    return (worst * weights).sum() / count
