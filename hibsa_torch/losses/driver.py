"""What a loss knows of the optimizer whose steps move its weights."""

from typing import Any

from torch import Tensor

from .._clock import Clock


class Driver:
    """The groups of a `HiBSA`, or an attachment. `losses` are the modules that it drives."""

    losses: list[Any]
    clock: Clock

    def min_groups(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def stepped(self) -> list[Tensor]:
        """Return the tensors of x that the optimizer holds now."""
        return [param for group in self.min_groups() for param in group["params"]]

    def trained(self) -> list[Tensor]:
        """Return those, and the model's own if a trainer has swapped them for copies."""
        return self.stepped()

    def learned(self) -> list[Tensor]:
        """Return y and all state that is the same on every rank."""
        return [tensor for loss in self.losses for tensor in loss.learned()]

    def remove(self) -> None:
        """Let go of a loss that another driver has taken over."""
