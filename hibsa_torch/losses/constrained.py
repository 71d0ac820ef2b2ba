"""The Lagrangian of a constrained training problem."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from .._checks import count
from .._ranks import Ranks
from .._tensors import Scalar
from .ledger import Entry
from .weighted import WeightedLoss


class ConstrainedLoss(WeightedLoss):
    """Minimise a loss subject to g(x) <= 0 and h(x) = 0, with the multipliers as the max side.

    `weights` holds the multipliers, those of the inequalities first. The paper's fixed centre would
    leave each constraint violated by gamma times its multiplier, so `HiBSA` gives this loss
    rho = 1 and recenter = 0.02 by default.

    Args:
        inequalities: the number of entries of g.
        equalities: the number of entries of h.
        distributed: as for `RobustLoss`. Constraints are averaged over the ranks.

    Example:
        >>> from hibsa_torch import HiBSA
        >>> x = torch.zeros(1, requires_grad=True)
        >>> lagrangian = ConstrainedLoss(inequalities=1)
        >>> opt = HiBSA([x], lagrangian, lr=0.05)
        >>> for _ in range(500):
        ...     opt.zero_grad()
        ...     lagrangian((x - 3).square().sum(), inequalities=x - 1).backward()
        ...     opt.step()
        >>> round(x.item(), 2), round(lagrangian.weights.item(), 2)
        (1.0, 4.0)
    """

    group_defaults: ClassVar[dict[str, float]] = {"lr": 1.0, "recenter": 0.02}

    def __init__(
        self, inequalities: int = 0, equalities: int = 0, *, distributed: Ranks = True
    ) -> None:
        self.inequalities = count("inequalities", inequalities, least=0)
        self.equalities = count("equalities", equalities, least=0)
        size = count("inequalities + equalities", self.inequalities + self.equalities)
        super().__init__(size, _NonNegativeHead(self.inequalities), distributed)

    def forward(
        self,
        loss: Tensor,
        inequalities: Tensor | Sequence[Tensor] = (),
        equalities: Tensor | Sequence[Tensor] = (),
    ) -> Tensor:
        """Return the Lagrangian, given the loss and the values of g and h."""
        if loss.numel() != 1:
            raise ValueError(f"the loss must be a scalar, got shape {tuple(loss.shape)}")
        parts = _flat("inequalities", inequalities, self.inequalities)
        values = self._adopt(torch.cat(parts + _flat("equalities", equalities, self.equalities)))
        if not self._is_learning(values.requires_grad or loss.requires_grad):
            return loss.reshape(()) + torch.dot(self.weights.clone(), values)
        sums, counts, _ = self._over_ranks(values.detach(), torch.ones_like(values))
        reading = self._read(sums, counts)
        lagrangian = loss.reshape(()) + torch.dot(reading.state[0], values)
        return self._ledger.record(lagrangian, Entry(sums, counts, reading))

    def extra_repr(self) -> str:
        return f"inequalities={self.inequalities}, equalities={self.equalities}"


class _NonNegativeHead:
    def __init__(self, size: int) -> None:
        self.size = size

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        return torch.cat([point[: self.size].clamp(min=0), point[self.size :]])


def _flat(name: str, values: Tensor | Sequence[Tensor], expected: int) -> list[Tensor]:
    parts = [part.reshape(-1) for part in ([values] if isinstance(values, Tensor) else values)]
    given = sum(part.numel() for part in parts)
    if given != expected:
        raise ValueError(f"expected {expected} {name}, got {given}")
    return parts
