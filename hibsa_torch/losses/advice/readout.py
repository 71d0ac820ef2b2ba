"""Getting a few numbers to the host without waiting for the device."""

from typing import Any

import torch
from torch import Tensor


class Readout:
    """Values are sent off now and taken once they have arrived, so no result may rest on them."""

    def __init__(self) -> None:
        self.sent: list[tuple[Any, Tensor, Any]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Readout, ()

    def send(self, label: Any, values: Tensor) -> None:
        if type(values) is not Tensor:  # a fake tensor has no values
            return
        backend: Any = getattr(torch, values.device.type, None)
        if values.is_cpu:
            self.sent.append((label, values, None))
        elif hasattr(backend, "Event"):
            copy, arrived = values.to("cpu", non_blocking=True), backend.Event()
            has_streams = hasattr(backend, "current_stream")  # Apple's GPUs have a single one
            arrived.record(*([backend.current_stream(values.device)] if has_streams else []))
            self.sent.append((label, copy, arrived))

    def take(self) -> list[tuple[Any, Tensor]]:
        """Return what has arrived, in the order of sending, as CPU tensors."""
        taken = []
        while self.sent and (self.sent[0][2] is None or self.sent[0][2].query()):
            taken.append(self.sent.pop(0)[:2])
        return taken
