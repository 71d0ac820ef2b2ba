"""Refusing bad values without waiting for the device that holds them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._clock import is_recording
from ..advice.readout import Readout


class Checks:
    """Raises at once for values on the host, and for others once their copy has arrived.

    That may be some steps later, so the caller must make a wrong value harmless.
    """

    def __init__(self) -> None:
        self._copies = Readout()

    def refuse(self, values: Tensor, is_wrong: Callable[[Tensor], Tensor], message: str) -> None:
        """`message` has a {} for the first wrong value."""
        if torch.compiler.is_compiling() or is_recording():  # a graph has no way to the host
            torch._assert_async(~is_wrong(values).any(), message.format("?"))
        elif values.is_cpu:
            _raise_for_first(values, is_wrong, message)
        else:
            self.raise_for_earlier()
            late = f"{message} (in an earlier batch, where it was left out)"
            self._copies.send((is_wrong, late), values.detach())

    def raise_for_earlier(self) -> None:
        for (is_wrong, message), values in self._copies.take():
            _raise_for_first(values, is_wrong, message)


def _raise_for_first(values: Tensor, is_wrong: Callable[[Tensor], Tensor], message: str) -> None:
    wrong = is_wrong(values)
    if wrong.any():
        raise ValueError(message.format(values[wrong][0].item())) from None
