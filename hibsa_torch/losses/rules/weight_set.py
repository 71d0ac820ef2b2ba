"""Where the group weights may go: the prox, the floor, and which groups still count."""

import torch
from torch import Tensor

from ..._tensors import Scalar
from ...prox import Simplex
from ...prox.base import ProxLike
from ...updates import apply_prox

# So far below any loss that every prox gives the group as little as it can.
_OUT = -1e18


class WeightSet:
    """The weights are `floor` times the uniform ones, plus 1 - floor times a point of the prox."""

    def __init__(self, floor: float, like: Tensor) -> None:
        self.floor, self._size = floor, len(like)
        # Apple's GPUs have no float64.
        self._wide = like.dtype if like.device.type == "mps" else torch.float64
        self._ranks = torch.arange(1, len(like) + 1, dtype=self._wide, device=like.device)
        self._with_all = self._floors(torch.zeros_like(like, dtype=torch.bool), like.dtype)

    def project(self, aim: Tensor, step: Scalar, prox: ProxLike, out: Tensor | None) -> Tensor:
        """Return the prox of `aim`, which may be overwritten. `out` marks groups that are gone.

        None gives the same bits as a mask that marks none.
        """
        floors, offsets = self._with_all
        if out is not None:
            aim = aim.masked_fill_(out, _OUT)
            floors, offsets = self._floors(out, aim.dtype) if self.floor else self._with_all
        if type(prox) is Simplex and prox.total.number == 1 and self._wide == torch.float64:
            # The same in few ops, with sums in float64 in place of a shift of the entries.
            sums = aim.topk(self._size)[0].cumsum(0, dtype=torch.float64)
            threshold = torch.addcdiv(offsets, sums, self._ranks).amax(0, keepdim=True)
            return aim.sub_(threshold).clamp_min_(floors)
        free = 1 - self.floor
        if free == 1:
            return apply_prox(prox, [aim], step)[0]
        if free == 0:
            return floors.clone()
        return floors + free * apply_prox(prox, [(aim - floors) / free], step / free)[0]

    def _floors(self, out: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return each group's least weight, and what the floors add to the simplex's thresholds."""
        live = (~out).to(self._wide)
        count = live.sum().clamp(min=1)
        least = self.floor / count
        return (live * least).to(dtype), ((count - self._ranks) * least - 1) / self._ranks
