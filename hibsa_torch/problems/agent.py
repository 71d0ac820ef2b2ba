"""The decentralised problem with one agent on each rank, talking to its neighbours alone."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._checks import count, non_negative, positive
from .._tensors import squared_norms
from ..prox import Ball
from ..prox.base import ProxLike, check_prox
from ..updates import ascend, blend, descend, residuals
from .inputs import as_array


@torch.no_grad()
def solve_as_agent(
    objective: Callable[[Tensor], Tensor],
    x0: Any,
    neighbors: Mapping[int, float],
    regularizer: ProxLike | None = None,
    *,
    iterations: int = 2000,
    gamma: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Run this rank's part of `Decentralized`, and return its x and its part of the gap.

    An iteration sends x once to each neighbour, and there is no collective. So no rank can know
    when all are done: every rank must pass the same `iterations` and `gamma`, and both ends of an
    edge the same bound.

    Args:
        objective: this agent's f_i.
        x0: its start, a vector.
        neighbors: the bound on the edge to each neighbouring rank.
        regularizer: the prox of its h_i.
        iterations: how many to run.
        gamma: the pull on the multipliers. About 1 / (curvature of f_i) is best.
    """
    x = as_array("x0", x0, complex_=True)
    _check(x, neighbors, regularizer)
    iterations, gamma = count("iterations", iterations), positive("gamma", gamma)
    peers = sorted(neighbors)
    ball = Ball([non_negative("a bound", neighbors[peer]) for peer in peers])
    # Both ends of an edge hold its difference and multiplier, with opposite signs.
    apart = x - _exchange(x, peers)
    differences = ball(apart)
    y, center = torch.zeros_like(apart), torch.zeros_like(apart)
    gradient, curvature = _gradient(objective, x), 0.0
    for _ in range(iterations):
        while True:
            # The multipliers add at most 2 / gamma of curvature for each edge.
            step = 1 / (curvature + 2 * len(peers) / gamma)
            (trial,) = descend([x], [gradient + y.sum(0)], step, regularizer)
            new_gradient = _gradient(objective, trial)
            moved, turned = (trial - x).norm().item(), (new_gradient - gradient).norm().item()
            if step * turned <= moved or moved <= 16 * torch.finfo(x.dtype).eps * x.norm():
                break
            curvature = 2 / step
            if step < 1e-30:
                raise FloatingPointError(f"the objective's gradient is not finite near {x}")
        x, gradient = trial, new_gradient
        (differences,) = descend([differences], [-y], gamma / 2, ball)
        apart = x - _exchange(x, peers)
        (y,) = ascend([y], [apart - differences], [center], 1 / gamma, 1.0, None)
        (center,) = blend([center], [y], 0.25)
    parts = residuals([x], [gradient + y.sum(0)], 1.0, regularizer)
    parts += [*residuals([differences], [-y], 1.0, ball), apart - differences]
    return x, squared_norms(parts).sqrt()


def _check(x: Tensor, neighbors: Mapping[int, float], regularizer: ProxLike | None) -> None:
    if not dist.is_initialized():
        raise ValueError("solve_as_agent needs torch.distributed.init_process_group() first")
    if x.ndim != 1:
        raise ValueError(f"x0 must be a vector, got shape {tuple(x.shape)}")
    others = set(range(dist.get_world_size())) - {dist.get_rank()}
    if not neighbors or not others.issuperset(neighbors):
        raise ValueError(
            f"neighbors must be one or more of the ranks {sorted(others)}, got {list(neighbors)}"
        )
    check_prox("regularizer", regularizer, [x])


def _gradient(objective: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(objective(x), x)[0]


def _exchange(x: Tensor, peers: list[int]) -> Tensor:
    received = x.new_empty(len(peers), len(x))
    transfers = [dist.P2POp(dist.isend, x, peer) for peer in peers]
    transfers += [
        dist.P2POp(dist.irecv, row, peer) for row, peer in zip(received, peers, strict=True)
    ]
    for request in dist.batch_isend_irecv(transfers):
        request.wait()
    return received
