"""Warning and refusing from values that the host never waits for."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ._clock import is_traced

Test = Callable[[Tensor], Tensor]


class Readout:
    """Shows values to a reader once their copy has arrived, so no result may rest on them."""

    def __init__(self) -> None:
        self.sent: list[tuple[Any, Callable[[], None]]] = []
        self._told: set[str] = set()

    def send(self, values: Tensor, reader: Callable[[Tensor], None]) -> None:
        if type(values) is not Tensor:  # a fake tensor has no values
            return
        backend: Any = getattr(torch, values.device.type, None)
        if values.is_cpu:
            self.sent.append((None, partial(reader, values)))
        elif hasattr(backend, "Event"):
            copy, arrived = values.to("cpu", non_blocking=True), backend.Event()
            has_streams = hasattr(backend, "current_stream")  # Apple's GPUs have a single one
            arrived.record(*([backend.current_stream(values.device)] if has_streams else []))
            self.sent.append((arrived, partial(reader, copy)))

    def deliver(self) -> None:
        """Call the readers of what has arrived, in order. One that raises drops the others."""
        reads = []
        while self.sent and (self.sent[0][0] is None or self.sent[0][0].query()):
            reads.append(self.sent.pop(0)[1])
        for read in reads:
            read()

    def refuse(self, values: Tensor, is_wrong: Test, message: str) -> None:
        """Raise for the first wrong value, for which `message` has a {}.

        On a device that may be some steps later, so the caller must make such a value harmless.
        """
        if is_traced():  # a graph has no way to the host
            torch._assert_async(~is_wrong(values).any(), message.format("?"))
        elif values.is_cpu:
            _raise_for_first(is_wrong, message, values)
        else:
            self.deliver()
            late = f"{message} (in an earlier batch, where it was left out)"
            self.send(values.detach(), partial(_raise_for_first, is_wrong, late))

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._told:
            self._told.add(topic)
            warnings.warn(message, stacklevel=2)


def _raise_for_first(is_wrong: Test, message: str, values: Tensor) -> None:
    if (wrong := is_wrong(values)).any():
        raise ValueError(message.format(values[wrong][0].item())) from None
