"""Alternating HiBSA at one forward and one backward pass, for f linear in y."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._ranks import Ranks, summed, world_size
from .._tensors import widen
from ..prox.base import ProxLike, check_prox
from ..updates import ascend
from .ledger import Ledger, Reading
from .watch import Watch


class WeightedLoss(nn.Module):
    """Base of the losses y . F(x) that hold y and serve as the max side of `HiBSA`.

    Iteration r ends with a y-update that needs F at the new x. The next forward pass computes just
    that, so the update stays owed until then. The forward pass looks ahead to the updated y and
    weighs the loss with it; only the optimizer's step commits it.

    y is a buffer, so clipping, loss scaling, weight decay and sharding never touch it.

    An optimizer drives the loss through `group_defaults`, `ledger`, `pending` and `commit`.
    """

    group_defaults: ClassVar[dict[str, float]] = {}

    weights: Tensor
    center: Tensor
    owed_step: Tensor
    owed_pull: Tensor

    def __init__(self, weights: Tensor, prox: ProxLike, distributed: Ranks) -> None:
        super().__init__()
        weights = widen(weights)
        check_prox("prox", prox, [weights])
        self.prox = prox
        self.distributed = distributed
        self.register_buffer("weights", weights)
        self.register_buffer("center", torch.zeros_like(weights))
        self.register_buffer("owed_step", weights.new_zeros(()))
        self.register_buffer("owed_pull", weights.new_zeros(()))
        self.ledger = Ledger(weights, Watch(type(self).__name__))
        self.register_load_state_dict_pre_hook(_keep_saved_precision)

    def pending(self) -> Reading | None:
        """Return what the backward passes since the last step imply, if there were any."""
        entry = self.ledger.peek()
        if entry is None:
            return None
        return entry.reading or self._read(entry.sums, entry.counts)

    def commit(self, recenter: float, step: float, pull: float) -> None:
        """Commit the y-update that was owed, and owe the next one with these coefficients."""
        reading = self.pending()
        if reading is not None:
            torch._foreach_copy_(self._learned(), reading.state)
            if recenter:
                self.center.lerp_(self.weights, recenter * self.owed_step.sign())
        self.owed_step.fill_(step)
        self.owed_pull.fill_(pull)
        self.ledger.reset()

    def _is_learning(self, with_gradients: bool) -> bool:
        if with_gradients and not self.training:
            self.ledger.watch.evaluated = True
        return with_gradients and self.training

    def _learned(self) -> list[Tensor]:
        """Return the buffers that a reading's state replaces."""
        return [self.weights]

    def _read(self, sums: Tensor, counts: Tensor) -> Reading:
        values = sums / counts.clamp(min=1)
        return Reading(values, [self._look_ahead(values)])

    def _look_ahead(self, values: Tensor) -> Tensor:
        step, pull = self.owed_step, self.owed_pull
        return ascend([self.weights], [values], [self.center], step, pull, self.prox)[0]

    def _adopt(self, values: Tensor) -> Tensor:
        """Move to the device of `values`, and return them in the precision of the weights."""
        weights: Any = self._buffers["weights"]  # faster than the attribute
        if values.dtype == weights.dtype and values.device == weights.device:
            return values
        if not values.is_floating_point():
            raise TypeError(f"losses must be real floating-point tensors, got {values.dtype}")
        dtype = torch.promote_types(values.dtype, weights.dtype)
        if dtype != weights.dtype or values.device != weights.device:
            with torch.inference_mode(False):
                self.to(values.device, dtype)
        return values.to(dtype)

    def _over_ranks(self, sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, int]:
        ranks = world_size(self.distributed)
        if ranks > 1:
            sums, counts = summed([sums, counts], self.distributed)
        return sums, counts, ranks

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # torch has no public way to exempt buffers from a parent's .half() or .bfloat16().
        def at_least_float32(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            narrowed = result.is_floating_point() and result.element_size() < 4
            return tensor.to(result.device) if narrowed else result

        super()._apply(at_least_float32, recurse)
        self.ledger.follow(self.weights)
        return self


def _keep_saved_precision(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    saved = state.get(prefix + "weights")
    if saved is not None and saved.dtype == torch.float64:
        module.double()
