"""A loss keeps its tensors on the losses' device, in float32 or better, and never garbage."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import widen

_LOADED = "_is_hf_initialized"


class Placed(nn.Module):
    """A module whose buffers outlast casts to half precision, and models built on `meta`."""

    weights: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        like = widen(torch.empty(size))
        for name, tensor in self._fresh_buffers(like).items():
            self.register_buffer(name, tensor)
        self._built_on_meta = like.is_meta
        self._fill_in([], like.device)

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        """Return the buffers of a loss that has not been trained, like `like`."""
        raise NotImplementedError

    def _placed(self, like: Tensor) -> None:
        """Make all else that depends on the device and dtype."""
        raise NotImplementedError

    def _move(self, values: Tensor) -> None:
        with torch.inference_mode(False):
            if self.weights.is_meta:
                self.to_empty(device=values.device)
            self.to(values.device, torch.promote_types(values.dtype, self.weights.dtype))

    def _undo_narrowing(self) -> None:
        """FSDP 1 casts buffers by swapping their data, which no hook sees and `_wide` outlasts."""
        if self.weights.itemsize < 4 and "_wide" in vars(self):
            for name, wide in self._wide.items():
                self.get_buffer(name).data = wide.to(self.weights.device)
            self._remember_buffers()

    def _remember_buffers(self) -> None:
        self._wide = {name: buffer.detach() for name, buffer in self.named_buffers(recurse=False)}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        # torch has no public way to exempt buffers from a parent's .half() or .bfloat16().
        def at_least_float32(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            narrowed = result.is_floating_point() and result.element_size() < 4
            return tensor.to(result.device) if narrowed else result

        self._undo_narrowing()
        empty = self._on_meta()
        super()._apply(at_least_float32, recurse)
        self._fill_in(empty, self.weights.device)  # `to_empty` leaves garbage
        return self

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        self._undo_narrowing()
        if getattr(state.get(prefix + "weights"), "dtype", None) == torch.float64:
            self.double()
        super()._load_from_state_dict(state, prefix, metadata, *args)
        if metadata.get("assign_to_params_buffers"):
            # The tensors are now the caller's own, and the state dict may have lacked some.
            real = [buffer.device for buffer in self.buffers() if not buffer.is_meta]
            self._buffers.update({name: buffer.clone() for name, buffer in self.named_buffers()})
            self._fill_in(self._on_meta(), real[0] if real else torch.device("cpu"))
        self._remember_buffers()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # transformers builds a model on the meta device, assigns garbage to what its files lack,
        # marks the rest, and then marks each module. It calls no reset_parameters.
        if name == _LOADED and self._built_on_meta and not self.weights.is_meta:
            lacking = [n for n, buffer in self.named_buffers() if not hasattr(buffer, _LOADED)]
            self._fill_in(lacking, self.weights.device)

    def _on_meta(self) -> list[str]:
        return [name for name, buffer in self.named_buffers() if buffer.is_meta]

    def _fill_in(self, names: list[str], device: torch.device) -> None:
        """Give these buffers their starting values, and everything one device and dtype."""
        dtype = torch.promote_types(self.weights.dtype, torch.float32)
        like = torch.empty(self._size, dtype=dtype, device=device)
        in_place = vars(self).get("_place") == (like.device, dtype)
        # Otherwise keep the addresses, which a captured graph may hold.
        if names or not in_place or any(buffer.dtype != dtype for buffer in self.buffers()):
            fresh = self._fresh_buffers(like) if names else {}
            for name, buffer in self.named_buffers():
                self._buffers[name] = fresh[name] if name in names else buffer.to(dtype)
            self._built_on_meta &= like.is_meta
            self._place: tuple[torch.device, torch.dtype] = (like.device, dtype)
            self._placed(like)
        self._remember_buffers()
