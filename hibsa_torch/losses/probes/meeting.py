"""Gradients at the tensors where a loss and its constraints meet.

Where both come from a model's outputs, a probe never enters the model.
"""

import contextlib
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..._ranks import is_sharded, local_part
from ..._tensors import widen

# Backward nodes of data-parallel wrappers, which take a probe for the step's real backward pass.
_WRAPPERS = ("_DDPSink", "RegisterPostBackward", "PreBackwardFunction", "PostBackwardFunction")

Edge = tuple[Any, int]


class CannotProbe(Exception):
    """Its text is the cause."""


class _Arrived(Exception):
    """Ends a backward pass."""


class Meeting:
    """The first tensors behind the constraints that the loss depends on too.

    Attributes:
        nodes: all those behind the two.
    """

    def __init__(self, loss: Tensor, values: Tensor, x: list[Tensor]) -> None:
        self._loss, self._values = loss, values
        trained, behind_loss = set(x), _walk(loss)
        self._consumers: dict[Tensor, set[Any]] = {}
        self._edges = [
            edge
            for edge in _walk(values, behind_loss)
            if edge in behind_loss and not _is_input(edge[0], trained)
        ]
        if not self._edges:
            raise CannotProbe("the loss and the constraints depend on no common tensor")
        ends = set(self._edges)
        above = [*_walk(loss, ends), *_walk(values, ends)]
        self.nodes = {node for node, _ in [*behind_loss, *above]}
        in_model = any(isinstance(getattr(n, "variable", None), nn.Parameter) for n, _ in above)
        wrapped = any(edge[0].name().startswith(_WRAPPERS) for edge in above if edge not in ends)
        if in_model and (wrapped or any(map(_is_shard, x))):
            raise CannotProbe("the loss and the constraints meet inside a distributed model")

    def of_loss(self) -> list[Tensor]:
        return self._gradients(self._loss, torch.ones_like(self._loss))

    def of_constraints(self, seed: Tensor) -> list[Tensor]:
        return self._gradients(self._values, seed)

    def _gradients(self, output: Tensor, seed: Tensor) -> list[Tensor]:
        """Read the gradients as they leave the tensors' consumers, and stop there.

        Letting them arrive would run the tensors' hooks, by which FSDP starts its collectives.
        """
        found = dict.fromkeys(self._edges, seed.new_zeros(()))
        if output not in self._consumers:
            nodes = {node for node, _ in _walk(output)}
            self._consumers[output] = {n for n in nodes if found.keys() & n.next_functions}
        waiting = set(self._consumers[output])

        def read(node: Any, gradients: tuple[Tensor | None, ...]) -> None:
            for edge, gradient in zip(node.next_functions, gradients, strict=False):
                if edge in found and gradient is not None:
                    found[edge] = found[edge].to(gradient.device) + _real(gradient)
            waiting.remove(node)
            if not waiting:
                raise _Arrived

        with contextlib.ExitStack() as stack:
            for node in waiting:
                stack.enter_context(node.register_hook(lambda ins, _, n=node: read(n, ins)))
            stack.enter_context(contextlib.suppress(_Arrived))
            inputs: Any = [GradientEdge(*edge) for edge in self._edges]
            torch.autograd.grad(output, inputs, seed, True, seed.requires_grad, allow_unused=True)
        return list(found.values())


def _walk(output: Tensor, ends: Any = ()) -> dict[Edge, None]:
    """Return the tensors behind this one in a fixed order, down to any of `ends`."""
    first = get_gradient_edge(output)
    pending: list[Edge] = [(first.node, first.output_nr)]
    seen = dict.fromkeys(pending)
    while pending:
        edge = pending.pop()
        for earlier in () if edge in ends else edge[0].next_functions:
            if earlier[0] is not None and earlier not in seen:
                seen[earlier] = None
                pending.append(earlier)
    return seen


def _is_input(node: Any, trained: set[Tensor]) -> bool:
    """Whether it is a leaf that is not learned, such as the points of a differential equation."""
    leaf = getattr(node, "variable", None)
    return leaf is not None and leaf not in trained and not isinstance(leaf, nn.Parameter)


def _is_shard(param: Tensor) -> bool:
    marks = ("_fsdp_flattened", "_is_flat_param", "ds_id")  # of FSDP 1 and DeepSpeed
    return is_sharded(param) or any(hasattr(param, mark) for mark in marks)


def _real(gradient: Tensor) -> Tensor:
    gradient = local_part(gradient).to_dense()
    return torch.view_as_real(gradient.resolve_conj()) if gradient.is_complex() else widen(gradient)
