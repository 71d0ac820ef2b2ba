"""Alternating HiBSA at one forward and one backward pass, for f linear in y."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._ranks import Ranks, summed, world_size
from .._tensors import widen
from ..prox.base import ProxLike, check_prox
from ..updates import ascend
from .ledger import Ledger, Reading
from .watch import Watch

_LOADED = "_is_hf_initialized"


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

    def __init__(self, size: int, prox: ProxLike, distributed: Ranks) -> None:
        super().__init__()
        self._size = size
        like = widen(torch.empty(size))
        check_prox("prox", prox, [like])
        self.prox = prox
        self.distributed = distributed
        self._ledger = Ledger(like, Watch(type(self).__name__))
        for name, tensor in self._fresh_buffers(like).items():
            self.register_buffer(name, tensor)
        self._built_on_meta = like.is_meta

    @property
    def ledger(self) -> Ledger:
        """What the backward passes have seen since the last step."""
        return self._ledger

    def reset_parameters(self) -> None:
        """Go back to the starting weights."""
        for name, tensor in self._fresh_buffers(self.weights).items():
            self.get_buffer(name).copy_(tensor)
        self._ledger.reset()

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        """Return the buffers of a loss that has not been trained, like `like`."""
        vectors = {name: torch.zeros_like(like) for name in ("weights", "center")}
        return vectors | {name: like.new_zeros(()) for name in ("owed_step", "owed_pull")}

    def pending(self) -> Reading | None:
        """Return what the backward passes since the last step imply, if there were any."""
        entry = self._ledger.peek()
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
        self._ledger.reset()

    def contribute_nothing(self, device: torch.device) -> None:
        """Take part in the collective of the other ranks' forward pass, with an empty batch."""
        nothing = torch.zeros_like(self.weights, device=device)
        self._over_ranks(nothing, nothing)

    def _is_learning(self, with_gradients: bool) -> bool:
        if with_gradients and not self.training:
            self._ledger.watch.evaluated = True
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
            move = (
                torch.compiler.disable(self._move) if torch.compiler.is_compiling() else self._move
            )
            move(values.device, dtype)
        return values.to(dtype)

    def _move(self, device: torch.device, dtype: torch.dtype) -> None:
        with torch.inference_mode(False):
            if self.weights.is_meta:
                self.to_empty(device=device)
            self.to(device, dtype)

    def _over_ranks(self, sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor, int]:
        ranks = world_size(self.distributed)
        if ranks > 1:
            sums, counts = summed([sums, counts], self.distributed)
        return sums, counts, ranks

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # torch has no public way to exempt buffers from a parent's .half() or .bfloat16().
        def at_least_float32(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            narrowed = result.is_floating_point() and result.element_size() < 4
            return tensor.to(result.device) if narrowed else result

        empty = [name for name, buffer in self.named_buffers() if buffer.is_meta]
        super()._apply(at_least_float32, recurse)
        self._fill_in(empty, self.weights.device)  # `to_empty` leaves garbage
        return self

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        saved = state.get(prefix + "weights")
        if saved is not None and saved.dtype == torch.float64:
            self.double()
        super()._load_from_state_dict(state, prefix, metadata, *args)
        if metadata.get("assign_to_params_buffers"):
            # The tensors are now the caller's own, and the state dict may have lacked some.
            real = [buffer.device for buffer in self.buffers() if not buffer.is_meta]
            empty = [name for name, buffer in self.named_buffers() if buffer.is_meta]
            for name, buffer in self.named_buffers():
                self._buffers[name] = buffer.clone()
            self._fill_in(empty, real[0] if real else torch.device("cpu"))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # transformers builds a model on the meta device, assigns garbage to what its files lack,
        # marks the rest, and then marks each module. It calls no reset_parameters.
        if name == _LOADED and self._built_on_meta and not self.weights.is_meta:
            lacking = [n for n, buffer in self.named_buffers() if not hasattr(buffer, _LOADED)]
            self._fill_in(lacking, self.weights.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_size" not in state:  # pickled by version 0.1
            self._size, self._built_on_meta = len(self.weights), False
            self._ledger = Ledger(self.weights, Watch(type(self).__name__))

    def _fill_in(self, names: list[str], device: torch.device) -> None:
        """Give these buffers their starting values, and all buffers one dtype."""
        dtype = torch.promote_types(self.weights.dtype, torch.float32)
        fresh = self._fresh_buffers(torch.empty(self._size, dtype=dtype, device=device))
        for name, buffer in self.named_buffers():
            self._buffers[name] = fresh[name] if name in names else buffer.to(dtype)
        self._built_on_meta &= device.type == "meta"
        self._ledger.follow(self.weights)


def _keep_saved_precision(*_: Any) -> None:
    """Losses that version 0.1 pickled name this hook."""
