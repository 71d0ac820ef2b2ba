"""Decentralised non-convex optimisation with partial consensus, the paper's problem (3)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from .._checks import count
from ..prox import L1, Ball, Box, GroupL2
from ..solvers import Result, solve
from .graph import checked_edges, random_edges
from .inputs import Draws, as_array, expanded


class Decentralized:
    """Minimise the sum of weights[i] f_i(x_i) + h_i(x_i), with |x_i - x_j| <= bound on each edge.

    Args:
        objectives: each agent's smooth f_i. In a batch it maps one row to one value.
        edges: the pairs (i, j) of a connected graph.
        x0: the start, of shape (agents, size) or (instances, agents, size).
        bounds: for all edges or for each. Zero asks for exact consensus.
        regularizers: the prox of each agent's h_i (or None), or one for all.
        weights: for all agents or for each.

    Example:
        >>> pulls = [lambda x: (x - 0).square().sum(), lambda x: (x - 4).square().sum()]
        >>> result = Decentralized(pulls, [(0, 1)], torch.zeros(2, 1), bounds=1.0).solve()
        >>> result.x.round(decimals=3)
        tensor([[1.5000],
                [2.5000]])
    """

    def __init__(
        self,
        objectives: Sequence[Callable[[Tensor], Tensor]],
        edges: Any,
        x0: Any,
        bounds: Any = 0.0,
        regularizers: Any = None,
        weights: Any = 1.0,
    ) -> None:
        self.objectives = list(objectives)
        agents = len(self.objectives)
        self.x0 = as_array("x0", x0, complex_=True)
        if self.x0.ndim not in (2, 3) or self.x0.shape[-2] != agents:
            raise ValueError(
                f"x0 must have one row for each of the {agents} agents, "
                f"got shape {tuple(self.x0.shape)}"
            )
        self.edges = checked_edges(edges, agents).to(self.x0.device)
        batch = self.x0.shape[:-2]
        self.bounds = expanded("bounds", bounds, (*batch, len(self.edges)), self.x0, zero_ok=True)
        self.weights = expanded("weights", weights, (*batch, agents), self.x0, zero_ok=True)
        one_each = isinstance(regularizers, Sequence)
        self.regularizers = list(regularizers) if one_each else [regularizers] * agents
        if len(self.regularizers) != agents:
            raise ValueError(f"there are {len(self.regularizers)} regularizers for {agents} agents")

    @classmethod
    def random(
        cls,
        agents: int = 10,
        size: int = 5,
        *,
        bound: float = 0.3,
        convex: bool = False,
        batch: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Draw a robust regression with the Cauchy loss, or with `convex` least squares.

        The agents' true coefficients differ, and they take turns with L1, group L2 and a box.
        """
        draws = Draws(seed, batch)
        features = draws.normal(count("agents", agents, least=2), 4 * size, size)
        truth = draws.normal(1, size) + 0.5 * draws.normal(agents, size)
        targets = (features @ truth[..., None])[..., 0] + 0.1 * draws.normal(agents, 4 * size)
        objectives = [
            partial(_regression, features=a, targets=b, convex=convex)
            for a, b in zip(features.unbind(-3), targets.unbind(-2), strict=True)
        ]
        kinds = (L1(0.1), GroupL2(0.1), Box(-1.5, 1.5))
        regularizers = [kinds[agent % 3] for agent in range(agents)]
        edges = random_edges(agents, draws.generator)
        return cls(objectives, edges, torch.zeros_like(truth), bound, regularizers)

    def differences(self, x: Tensor) -> Tensor:
        """Return x_i - x_j for each edge (i, j)."""
        return x.index_select(-2, self.edges[:, 0]) - x.index_select(-2, self.edges[:, 1])

    def solve(self, **options: Any) -> Result:
        """Return the agents' variables as `x`, and each edge's multiplier as `y`.

        The blocks are the agents and then the edge differences. `options` go to `solve`.
        """
        differences = self.differences(self.x0)
        result = solve(
            self._lagrangian,
            [*self.x0.unbind(-2), differences],
            torch.zeros_like(differences),
            [*self.regularizers, Ball(self.bounds)],
            batched=self.x0.ndim == 3,
            **options,
        )
        return replace(result, x=torch.stack(result.x[:-1], -2))

    def _lagrangian(self, blocks: list[Tensor], multipliers: Tensor) -> Tensor:
        *agents, differences = blocks
        costs = [f(x) for f, x in zip(self.objectives, agents, strict=True)]
        for agent, cost in enumerate(costs):
            if cost.shape != self.x0.shape[:-2]:
                raise ValueError(
                    f"objective {agent} must return shape {tuple(self.x0.shape[:-2])}, "
                    f"got {tuple(cost.shape)}"
                )
        mismatch = self.differences(torch.stack(agents, -2)) - differences
        total = (self.weights * torch.stack(costs, -1)).sum(-1)
        return total + (multipliers.conj() * mismatch).real.sum((-2, -1))


def _regression(x: Tensor, features: Tensor, targets: Tensor, convex: bool) -> Tensor:
    squares = ((features @ x[..., None])[..., 0] - targets).square()
    return (squares if convex else squares.log1p()).mean(-1)
