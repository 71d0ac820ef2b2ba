"""The iteration count, on the host or on the device."""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from .schedules import PowerLaw

_cannot_capture: list[Any] = []


class Clock:
    """On the device, a graph's replay or a step that the device may skip can advance the count."""

    def __init__(self) -> None:
        self._steps = 0
        self.on_device: Tensor | None = None

    def read(self) -> int:
        """Return the steps taken. On the device, this waits for it."""
        return self._steps if self.on_device is None else int(self.on_device)

    def set(self, steps: int) -> None:
        self._steps = steps
        if self.on_device is not None:
            self.on_device.fill_(steps)

    def next(self) -> Any:
        return (self._steps if self.on_device is None else self.on_device) + 1

    def tick(self, skipped: Tensor | None = None) -> None:
        if self.on_device is None:
            self._steps += 1
        else:
            self.on_device.add_(1 if skipped is None else ~skipped)

    def move_to(self, device: torch.device | None) -> None:
        """None stands for the host."""
        if device is None and self.on_device is not None:
            self._steps, self.on_device = self.read(), None
        elif device is not None and self.on_device is None:
            self.on_device = torch.full((), self._steps, dtype=widest(device), device=device)
        elif self.on_device is not None and device is not None and device != self.on_device.device:
            self.on_device = self.on_device.to(device, widest(device))


def widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def runs_on_device(schedule: Any) -> bool:
    return not callable(schedule) or type(schedule).__call__ is PowerLaw.__call__


def weight_on_device(name: str, schedule: Any, r: Tensor) -> Tensor | float:
    if not runs_on_device(schedule):
        raise ValueError(
            f"capturable=True needs a number or a PowerLaw as {name}, got {schedule!r}: a graph "
            "would repeat the value of the step at which it was captured"
        )
    return schedule.scale * r**schedule.power + schedule.offset if callable(schedule) else schedule


def is_capturing() -> bool:
    ask = torch.cuda.is_current_stream_capturing
    if ask in _cannot_capture:
        return False
    try:
        return ask()
    except (RuntimeError, AssertionError):  # there is no CUDA, and finding that out is slow
        _cannot_capture.append(ask)
        return False


def refuse_capture(owner: str) -> None:
    if is_capturing():
        raise RuntimeError(
            "a captured step would repeat today's gamma and iteration count for ever; "
            f"pass capturable=True to {owner}"
        )


def undone_if(skipped: Tensor, tensors: list[Tensor]) -> Callable[[], None]:
    """Return a function that brings back the tensors' present values where `skipped` holds."""
    alike: dict[Any, list[Tensor]] = {}
    for tensor in tensors:
        alike.setdefault((tensor.dtype, tensor.device), []).append(tensor)
    before = [torch.cat([tensor.reshape(-1) for tensor in same]) for same in alike.values()]

    def undo() -> None:
        for same, old in zip(alike.values(), before, strict=True):
            now = torch.cat([tensor.reshape(-1) for tensor in same])
            kept = torch.where(skipped.to(old.device), old, now)
            parts = zip(kept.split([tensor.numel() for tensor in same]), same, strict=True)
            torch._foreach_copy_(same, [part.view(tensor.shape) for part, tensor in parts])

    return undo


def is_recording() -> bool:
    """Whether the ops that run now will be replayed without us, by a CUDA graph or `make_fx`."""
    if not is_in_torch_dispatch_mode():  # the public way to ask takes 2% of a small step
        return is_capturing()
    tracing = sys.modules.get("torch.fx.experimental.proxy_tensor")  # which is slow to import
    return is_capturing() or (tracing is not None and tracing.get_proxy_mode() is not None)


def is_traced() -> bool:
    """Whether the code that runs now is being compiled or recorded, and so will not run again."""
    return torch.compiler.is_compiling() or is_recording()
