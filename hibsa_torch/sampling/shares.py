"""Each group's share of a batch: fixed, or the weights of a `RobustLoss`."""

from collections.abc import Hashable
from typing import Any

from .._checks import non_negative
from ..losses.robust import RobustLoss
from .draws import READ_EVERY


class Shares:
    """Shares in the order of `labels`.

    Attributes:
        history: the weights that were read for this epoch, by the number of the first batch drawn
            with them. A resumed run needs them to know which samples have had their turn.
    """

    def __init__(self, given: Any, labels: list[Hashable]) -> None:
        self.history: dict[int, list[float]] = {}
        self.loss = given if isinstance(given, RobustLoss) else None
        if self.loss is None:
            self._fixed = _fixed(given, labels)
            return
        ids: dict[Hashable, int] = {id_: id_ for id_ in range(given.num_groups)}
        ids |= {name: id_ for id_, name in enumerate(given.names or ())}
        for label in labels:
            if label not in ids:
                raise ValueError(f"the RobustLoss given as shares has no group {label!r}")
        self._ids = [ids[label] for label in labels]

    def at(self, position: int, batch_size: int) -> list[float]:
        if self.loss is None:
            return self._fixed
        if position not in self.history:
            # A group that is never drawn could never show that it needs weight again.
            least = min(1 / (READ_EVERY * batch_size), 0.5 / len(self._ids))
            weights = self.loss.weights.tolist()
            self.history[position] = [max(least, weights[id_]) for id_ in self._ids]
        return self.history[position]

    def keep(self, positions: range) -> None:
        self.history = {at: shares for at, shares in self.history.items() if at in positions}


def _fixed(given: Any, labels: list[Hashable]) -> list[float]:
    if isinstance(given, str | set) or not hasattr(given, "__len__"):
        raise TypeError(f"shares must be a list, a dict or a RobustLoss, got {given!r}")
    pairs = given.items() if hasattr(given, "items") else enumerate(given)
    shares = {label: non_negative(f"the share of group {label!r}", value) for label, value in pairs}
    for label in labels:
        if label not in shares:
            raise ValueError(f"shares has none for group {label!r}; names need a dict of shares")
    for label in shares.keys() - set(labels):
        if shares[label]:
            raise ValueError(f"group {label!r} has a share of {shares[label]:g}, but no samples")
    if not any(shares.values()):
        raise ValueError("shares are all zero")
    return [shares[label] for label in labels]
