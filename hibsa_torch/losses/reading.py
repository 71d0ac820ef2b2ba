"""Reading the gradients of a loss and of its constraints from the user's one backward pass.

The two branches of the graph meet at some tensors, usually the model's outputs. Hooks that change
nothing sit on the nodes that feed those: the constraints' nodes give the pull p = J'y, and the
loss's nodes the force f.
"""

from collections import Counter
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from .._clock import is_recording
from .._ranks import local_part
from .._readout import Readout
from .._tensors import is_on_host, moved, nodes_behind, stored_entries
from .rules.multiplier_unit import FIRST_READINGS, READING_ROWS

# The periods are odd, so as not to fall in with a constraint that comes at every tenth step.
EARLY_STEPS, EARLY_PERIOD, LATE_PERIOD = 500, 11, 51
# The pieces that these cut are alike, so their gradients can be compared.
_SPLITS = ("Split", "Unbind")

Edge = tuple[Any, int]


class Reading:
    """Adds up one pass's gradients, and lets go of each as soon as all its parts are in.

    It holds no node, which would keep the graph alive.

    Attributes:
        sums: the rows that `multiplier_unit.with_reading` takes.
    """

    def __init__(self, feeders: Counter[int], start: Tensor, ranks: int) -> None:
        self._feeders, self._start, self._ranks = feeders, start, ranks
        self.sums = torch.zeros_like(start)

    def begin(self, upstream: tuple[Tensor, ...]) -> None:
        """`upstream` is what the whole loss was multiplied by, as by a GradScaler."""
        self._scale = (self._ranks * upstream[0].detach().to(self._start.dtype)).square()
        self._waiting, self.sums = self._feeders.copy(), self._start.clone()
        self._parts: dict[int, list[Any]] = {}

    def take(self, side: int, slots: dict[int, int], gradients: tuple[Any, ...], _: Any) -> None:
        if not hasattr(self, "_waiting"):  # a pass through the plain loss alone
            return
        for position, slot in slots.items():
            if self._waiting[slot] == 0:
                continue
            parts, new = self._parts.setdefault(slot, [None, None]), _plain(gradients[position])
            if new is not None:
                old = parts[side]
                parts[side] = new if old is None else old + new if new.is_sparse else new + old
            self._waiting[slot] -= 1
            if self._waiting[slot] == 0:
                self._add(*self._parts.pop(slot))

    def _add(self, force: Tensor | None, pull: Tensor | None) -> None:
        sums = self.sums
        for row, part in enumerate((force, pull)):
            if part is not None:
                norm = torch.linalg.vector_norm(stored_entries(part))
                sums[row] += moved(norm, sums.device, sums.dtype).square() / self._scale
        if force is not None and pull is not None and force.shape == pull.shape:
            if force.is_sparse or pull.is_sparse:
                product = stored_entries(force.conj() * pull).sum()
            else:
                product = torch.vdot(force.flatten(), pull.flatten())
            sums[2] -= moved(product.real, sums.device, sums.dtype) / self._scale


class Reader:
    """Decides which passes are read, and says once if none can be.

    Attributes:
        unsent: the last step's sums, until the next collective takes them to the other ranks.
    """

    def __init__(self, steps: int = 0) -> None:
        # A compiled step could not count without compiling again, so it only raises a flag.
        self._steps, self._stepped = steps, False
        self._readout, self._misses = Readout(), 0
        self._obstacle: str | None = None
        self._has_read = self._has_enough = False
        self.unsent: Tensor | None = None

    def note_step(self) -> None:
        self._stepped = True

    def steps(self) -> int:
        return self._steps + self._stepped

    def is_due(self, shared: Tensor) -> bool:
        """The count in `shared` may arrive late, so the rule itself drops surplus readings."""
        if torch.compiler.is_compiling():
            self._obstacle = "the loss module is called inside torch.compile"
            return False
        self._steps, self._stepped = self.steps(), False
        if is_recording():
            self._obstacle = "the step is captured in a graph"
            self.warn()  # a replay runs none of our code
            return False
        if not self._has_enough:
            self._readout.send(shared[0].max(), self._note_count)
            self._readout.deliver()
        return self._is_scheduled() or not (self._has_enough or self._misses >= FIRST_READINGS)

    def watch(
        self,
        whole: Tensor,
        branches: tuple[Tensor, Tensor],
        x: list[Tensor],
        mean_square: Tensor,
        ranks: int,
    ) -> Reading | None:
        """Read the backward passes from `whole`, whose branches are the loss and the constraints.

        `mean_square` is that of the multipliers, each times its constraint's relative slope.
        """
        if is_on_host(mean_square) and mean_square == 0 and not self._is_scheduled():
            return None  # the rule would drop it
        feeders = _feeders(*branches, set(x))
        if not feeders:
            self._misses += 1
            if self._misses == FIRST_READINGS and not self._has_read:
                self._obstacle = "the loss and the constraints share no tensor that autograd shows"
            return None
        self._has_read, self._misses = True, 0
        start = mean_square.new_zeros(READING_ROWS)
        start[3] = mean_square / ranks
        start[4].fill_(self._is_scheduled())
        slots = Counter(slot for _, _, own in feeders for slot in own.values())
        reading = Reading(slots, start, ranks)
        whole.grad_fn.register_prehook(reading.begin)  # type: ignore[union-attr]
        for node, side, own in feeders:
            node.register_hook(partial(reading.take, side, own))
        return reading

    def warn(self) -> None:
        if self._obstacle is not None:
            self._readout.warn_once(
                "obstacle",
                f"rho='auto' cannot read the gradients, because {self._obstacle}. It guesses the "
                "multipliers' unit from the values, which can be far off. Pass their rough size "
                "as ConstrainedLoss(unit=...)",
            )

    def _note_count(self, readings: Tensor) -> None:
        self._has_enough |= bool(readings >= FIRST_READINGS)

    def _is_scheduled(self) -> bool:
        period = EARLY_PERIOD if self._steps < EARLY_STEPS else LATE_PERIOD
        return self._steps < FIRST_READINGS or self._steps % period == 0


def _feeders(loss: Tensor, values: Tensor, x: set[Tensor]) -> list[tuple[Any, int, dict[int, int]]]:
    """Return each node that feeds a shared tensor, its side, and the tensors' numbers by place."""
    if not loss.requires_grad:
        return []
    behind_loss = _walk(loss, ())
    of_loss = dict.fromkeys(node for node, _ in behind_loss)
    behind_values = _walk(values, of_loss)
    splits = {n for n, _ in behind_values if n in of_loss and n.name().startswith(_SPLITS)}
    shared = [
        edge
        for edge in behind_values | behind_loss
        if edge[0] in splits
        or (edge in behind_loss and edge in behind_values and not _is_input(edge[0], x))
    ]
    slots = {edge: slot for slot, edge in enumerate(shared)}
    return [
        (node, int(node not in of_loss), own)
        for node in (of_loss | dict.fromkeys(node for node, _ in behind_values) if slots else ())
        if (own := {i: slots[edge] for i, edge in enumerate(node.next_functions) if edge in slots})
    ]


def _walk(output: Tensor, last_nodes: Any) -> dict[Edge, None]:
    """Return the tensors behind this one in a fixed order, down to the outputs of these nodes."""
    first = get_gradient_edge(output)
    nodes = nodes_behind(output, is_last=lambda node: node in last_nodes)
    edges = [edge for node in nodes if node not in last_nodes for edge in node.next_functions]
    return dict.fromkeys(e for e in [(first.node, first.output_nr), *edges] if e[0] is not None)


def _is_input(node: Any, x: set[Tensor]) -> bool:
    """Whether it is a leaf that is not learned, such as the points of a differential equation."""
    leaf = getattr(node, "variable", None)
    return leaf is not None and leaf not in x and not isinstance(leaf, nn.Parameter)


def _plain(gradient: Tensor | None) -> Tensor | None:
    """Return this rank's part, in a dtype with the range for squares."""
    if gradient is None or gradient.is_nested:
        return None
    gradient = local_part(gradient.detach())
    if gradient.layout not in (torch.strided, torch.sparse_coo):
        return None
    return gradient.float() if gradient.dtype == torch.float16 else gradient
