"""The agents' communication graph."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import to_tensor


def checked_edges(edges: Any, agents: int) -> Tensor:
    """Return the pairs as a tensor, or raise unless they make a simple connected graph."""
    given = to_tensor(edges if hasattr(edges, "ndim") else list(edges))
    if given.ndim != 2 or given.shape[1] != 2 or len(given) == 0 or (given != given.long()).any():
        raise ValueError(f"edges must be one or more pairs of agent numbers, got {edges!r}")
    pairs = given.long()
    neighbors: list[set[int]] = [set() for _ in range(agents)]
    for i, j in pairs.tolist():
        if not (0 <= i < agents and 0 <= j < agents):
            raise ValueError(f"edge {(i, j)} names an agent outside 0 to {agents - 1}")
        if i == j or j in neighbors[i]:
            raise ValueError(f"edge {(i, j)} is a loop or is given twice")
        neighbors[i].add(j)
        neighbors[j].add(i)
    reached, frontier = {0}, {0}
    while frontier:
        frontier = set().union(*(neighbors[i] for i in frontier)) - reached
        reached |= frontier
    if len(reached) < agents:
        cut_off = sorted(set(range(agents)) - reached)
        raise ValueError(f"the graph is disconnected: agent 0 cannot reach agents {cut_off}")
    return pairs


def random_edges(agents: int, generator: torch.Generator) -> list[tuple[int, int]]:
    """Draw a random tree, and add each other edge with probability 2 / agents."""
    with generator.device:
        edges = {(int(torch.randint(j, (), generator=generator)), j) for j in range(1, agents)}
        extra = (torch.rand(agents, agents, generator=generator) < 2 / agents).triu(1)
    return sorted(edges | {(i, j) for i, j in extra.nonzero().tolist()})
