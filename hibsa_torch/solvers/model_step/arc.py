"""Backtracking along the arc x + share * move + share^2 * correction (Mayne and Polak)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import choose, norm

# Armijo's share of the foreseen gain, and the bounds on one cut, as in Nocedal and Wright.
SUFFICIENT, LEAST_CUT, MOST_CUT = 1e-4, 0.5, 0.1
MOST_TRIALS = 40


class Arc(NamedTuple):
    """The point reached, the share of the step, the merit's rise, and the whole step's promise.

    Where no trial was accepted, `miss` is the least rise among them. Where the search ended on a
    step too short to change the merit at all, it is the promise that was not kept.
    """

    x: Tensor
    share: Tensor
    rise: Tensor
    gain: Tensor
    miss: Tensor


def search_arc(
    start: Tensor,
    move: Tensor,
    gain: Tensor,
    noise: Tensor,
    trial: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    correction: Callable[[Tensor, Tensor], Tensor],
) -> Arc:
    """`trial` returns the point that it used, the merit's rise there, and the rows' values."""
    share, bend = torch.ones_like(gain), torch.zeros_like(move)
    found, found_rise = start, torch.zeros_like(gain)
    miss = torch.full_like(gain, torch.inf)
    searching = move.sum(1).isfinite()
    for attempt in range(MOST_TRIALS):
        aim = start + share[:, None] * (move + share[:, None] * bend)
        x, rise, values = trial(choose(searching, aim, found))
        accepted = searching & (rise <= noise - SUFFICIENT * share * gain.relu()) & rise.isfinite()
        if attempt == 0 and accepted.all():
            return Arc(x, share, rise, gain, torch.zeros_like(miss))
        found, found_rise = choose(accepted, x, found), torch.where(accepted, rise, found_rise)
        miss = torch.where(searching, miss.fmin(rise), miss).masked_fill(accepted, 0)
        searching &= ~accepted
        if not searching.any():
            break
        cut = (share * gain / (2 * (rise + share * gain))).nan_to_num(0).clamp(MOST_CUT, LEAST_CUT)
        if attempt == 0:
            # Curved rows spoil a good step. A correction longer than the step is no correction.
            bend = correction(x, values)
            usable = norm(bend) < norm(move)
            bend, cut = choose(usable, bend, torch.zeros_like(move)), cut.masked_fill(usable, 1)
        share = torch.where(searching, share * cut, share)
        searching &= (share * gain > noise) | (attempt == 0)
    unanswered = (share < 1) & (found_rise == 0) & (miss == 0)
    return Arc(found, share, found_rise, gain, torch.where(unanswered, gain.relu(), miss))
