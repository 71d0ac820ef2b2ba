"""Alternating HiBSA at one forward and one backward pass, for f linear in y."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from .._ranks import Ranks
from .._tensors import Scalar
from ..prox.base import ProxLike, check_prox
from .ledger import Entry, Ledger, Reading, Tally
from .storage import Storage
from .watch import Watch


class WeightedLoss(Storage):
    """Base of the losses y . F(x) that hold y and serve as the max side of `HiBSA`.

    Iteration r ends with a y-update that needs F at the new x. The next forward pass computes just
    that, so the update stays owed until then. The forward pass looks ahead to the updated y and
    weighs the loss with it; only the optimizer's step commits it.

    y is a buffer, so clipping, loss scaling, weight decay and sharding never touch it.

    An optimizer drives the loss through `group_defaults`, `ledger`, `configure`, `residual_terms`,
    `commit`, `advise`, `note_overwritten` and `contribute_nothing`. It saves it through
    `state_dict` and `booked_statistics`.
    """

    group_defaults: ClassVar[dict[str, float]] = {}

    weights: Tensor
    center: Tensor
    owed_step: Tensor
    owed_pull: Tensor

    def __init__(self, size: int, prox: ProxLike, distributed: Ranks) -> None:
        super().__init__(size)
        check_prox("prox", prox, [self.weights])
        self.prox = prox
        self.distributed = distributed

    @property
    def ledger(self) -> Ledger:
        """What the backward passes have seen since the last step."""
        return self._ledger

    def configure(self, prox: ProxLike | None, auto: bool) -> None:
        """Take the optimizer's `max_prox`, if it has one, and its kind of rho."""
        if prox is not None:
            self.prox = prox
        if auto != self.auto:
            self.auto = auto
            self.load_statistics(None)

    def fits_auto(self, saved: dict[str, Tensor]) -> bool:
        """Whether these could be this loss's `statistics` under `auto`."""
        fresh = self._fresh_statistics(self.weights, auto=True)
        return {n: t.shape for n, t in saved.items()} == {n: t.shape for n, t in fresh.items()}

    def residual_terms(self) -> tuple[Tensor, Tensor, ProxLike] | None:
        """Return the y that the recorded passes used, the gradient in it, and its whole prox."""
        raise NotImplementedError

    def commit(self, recenter: float, step: Scalar, pull: Scalar, again: bool = False) -> None:
        """Commit the y-update that was owed, and owe the next one with these coefficients.

        With `auto` any positive step stands for the loss's own. Tensor coefficients mean that
        nothing may depend on the host. `again` says that this iteration has committed before.
        """
        raise NotImplementedError

    def advise(self, rho: float | None) -> None:
        """After a step, warn of a run that is known to go wrong. `rho` is None with `auto`."""
        raise NotImplementedError

    def contribute_nothing(self, device: torch.device) -> None:
        """Take part in the collective of the other ranks' forward pass, with an empty batch."""
        raise NotImplementedError

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._ledger.reset()

    def _fresh_buffers(self, like: Tensor) -> dict[str, Tensor]:
        vectors = {name: torch.zeros_like(like) for name in ("weights", "center")}
        return vectors | {name: like.new_zeros(()) for name in ("owed_step", "owed_pull")}

    def _placed(self, like: Tensor) -> None:
        if "_ledger" in vars(self):
            self._ledger.follow(like)
        else:
            self._ledger: Ledger = Ledger(like, Watch(type(self).__name__))

    def _pending(self) -> tuple[Tally, Reading] | None:
        """Return what the backward passes since the last step imply, if there were any."""
        entry: Entry | None = self._ledger.peek()
        return None if entry is None else (entry.tally, entry.reading or self._read(entry.tally))

    def _read(self, tally: Tally) -> Reading:
        raise NotImplementedError

    def _is_learning(self, with_gradients: bool) -> bool:
        if with_gradients and not self.training:
            self._ledger.watch.evaluated = True
        return with_gradients and self.training

    def _owe(self, step: Scalar, pull: Scalar) -> None:
        self._buffers_by_name["owed_step"].fill_(step)
        self._buffers_by_name["owed_pull"].fill_(pull)


def _keep_saved_precision(*_: Any) -> None:
    """Losses that version 0.1 pickled name this hook."""
