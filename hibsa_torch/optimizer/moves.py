"""The tensor work of a step, apart from its bookkeeping so that torch.compile can take it whole."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._ranks import copy_into
from .._tensors import Scalar
from ..prox.base import ProxLike
from ..updates import apply_prox, ascend, descend, descend_in_place


class Descent(NamedTuple):
    params: list[Tensor]
    gradients: list[Tensor]
    step: Scalar
    prox: ProxLike | None


class Ascent(NamedTuple):
    """`points` are the params themselves, or the float32 masters of half-precision ones."""

    params: list[Tensor]
    points: list[Tensor]
    gradients: list[Tensor]
    centers: list[Tensor]
    step: Scalar
    pull: Scalar
    prox: ProxLike | None


class Moves:
    """All that moves at once.

    Attributes:
        writes: targets, with values that are already known.
        calls: steps that others take, which cannot be compiled with the rest.
    """

    def __init__(self) -> None:
        self.descents: list[Descent] = []
        self.ascents: list[Ascent] = []
        self.writes: list[tuple[list[Tensor], list[Tensor]]] = []
        self.calls: list[Callable[[], None]] = []


def apply(moves: Moves) -> None:
    # Every prox runs before the first write, so one that raises leaves all as it was.
    writes = list(moves.writes)
    for params, gradients, step, prox in moves.descents:
        if prox is not None:
            writes.append((params, descend(params, gradients, step, prox)))
    for params, points, gradients, centers, step, pull, prox in moves.ascents:
        values = ascend(points, gradients, centers, step, pull, prox)
        writes.append((params, values))
        if points is not params:
            writes.append((points, values))
    for call in moves.calls:
        call()
    for params, gradients, step, prox in moves.descents:
        if prox is None:
            descend_in_place(params, gradients, step)
    for targets, values in writes:
        copy_into(targets, values)


def project(params: list[Tensor], step: float, prox: ProxLike) -> None:
    copy_into(params, apply_prox(prox, params, step))


def ready_to_compile(moves: Moves) -> Moves:
    """Make the calls, and wrap the step lengths, since each new number would rebuild a graph."""

    def wrap(value: Scalar) -> Tensor:
        return torch.as_tensor(value, dtype=torch.float64)

    while moves.calls:
        moves.calls.pop(0)()
    moves.descents = [move._replace(step=wrap(move.step)) for move in moves.descents]
    moves.ascents = [
        move._replace(step=wrap(move.step), pull=wrap(move.pull)) for move in moves.ascents
    ]
    return moves
