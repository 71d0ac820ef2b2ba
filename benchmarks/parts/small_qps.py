"""Batches of small quadratic programs, beside Clarabel in a loop."""

from collections import deque
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from common import harness
from scipy import sparse
from torch import Tensor

from hibsa_torch import Result, minimax

BATCHES = ((10_000, 5, 10), (1000, 10, 20), (200, 30, 30))
LAYERS = ((64, 12, 18), (128, 30, 30), (32, 80, 80))


def drawn(count: int, variables: int, rows: int) -> list[Tensor]:
    """Return Q, p, G and h, for min x'Qx / 2 + p'x with Gx <= h."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape, generator=generator, dtype=torch.float64)

    root, limits = normal(variables, variables), normal(rows, variables)
    inside = (limits @ normal(variables, 1))[..., 0] + normal(rows).abs()
    return [root @ root.mT + 0.1 * torch.eye(variables), normal(variables), limits, inside]


def ours(data: list[Tensor], **options: Any) -> Result:
    return minimax(
        lambda x, d: (x * ((d[0] @ x[..., None])[..., 0] / 2 + d[1])).sum(1),
        torch.zeros_like(data[1]),
        inequalities=lambda x, d: (d[2] @ x[..., None])[..., 0] - d[3],
        batched=True,
        data=data,
        **options,
    )


def by_clarabel(data: list[Tensor]) -> Tensor:
    import clarabel

    settings, values = clarabel.DefaultSettings(), []
    settings.verbose = False
    for q, p, g, h in zip(*(part.numpy() for part in data), strict=True):
        cones = [clarabel.NonnegativeConeT(len(h))]
        posed = sparse.csc_matrix(np.triu(q)), p, sparse.csc_matrix(g), h
        values.append(clarabel.DefaultSolver(*posed, cones, settings).solve().obj_val)
    return torch.tensor(values, dtype=torch.float64)


def backward_over_solve(data: list[Tensor], rounds: int) -> tuple[Result, float]:
    leaves = [part.clone().requires_grad_() for part in data]
    results: deque[Result] = deque(maxlen=1)
    jobs = {
        "solve": lambda: results.append(ours(leaves)),
        "backward": lambda: results[-1].x.square().sum().backward(),
    }
    seconds = harness.interleaved(jobs, rounds)
    return results[-1], harness.ratio(seconds["backward"], seconds["solve"])[1]


def layers(quick: bool) -> dict[str, Any]:
    """Forward and backward beside qpth, which needs `pip install --no-deps qpth`."""
    if find_spec("qpth") is None:
        print("qpth is not installed, so the layers are left out")
        return {}
    from qpth.qp import QPFunction

    def gradient(layer: Any, data: list[Tensor]) -> Tensor:
        leaves = [part.clone().requires_grad_() for part in data]
        return torch.autograd.grad(layer(leaves).square().sum(), leaves)[1]

    found, none = {}, torch.zeros(0, dtype=torch.float64)
    both = {"ours": lambda d: ours(d).x, "qpth": lambda d: QPFunction(verbose=-1)(*d, none, none)}
    for sizes in ((3, 2, 2),) if quick else LAYERS:
        jobs: Any = {name: partial(gradient, layer, drawn(*sizes)) for name, layer in both.items()}
        seconds, (own, theirs) = (
            harness.interleaved(jobs, 1 if quick else 9),
            (j() for j in jobs.values()),
        )
        found["{} of {} variables and {} rows".format(*sizes)] = {
            "over qpth": harness.ratio(seconds["ours"], seconds["qpth"])[1],
            "median difference of the gradients": ((own - theirs).norm(dim=1) / theirs.norm())
            .median()
            .item(),
        }
    header = ("QP layers", *next(iter(found.values())))
    harness.print_table(header, ((name, *row.values()) for name, row in found.items()))
    return found


def measure(quick: bool) -> dict[str, Any]:
    found, rounds = {}, 1 if quick else 5
    for count, variables, rows in ((3, 2, 2),) if quick else BATCHES:
        data = drawn(count, variables, rows)
        jobs = {
            "ours": lambda data=data: ours(data),
            "Clarabel": lambda data=data: by_clarabel(data),
        }
        seconds, best = harness.interleaved(jobs, rounds), by_clarabel(data)  # type: ignore[arg-type]
        result, backward = backward_over_solve(data, rounds)
        found[f"{count:,} of {variables} variables and {rows} rows"] = {
            "ms an instance": 1e3 * min(seconds["ours"]) / count,
            "over Clarabel": harness.ratio(seconds["ours"], seconds["Clarabel"])[1],
            "converged": result.converged.double().mean().item(),
            # Signed, since Clarabel itself ends above the optimum on one instance.
            "worst excess": ((result.value - best) / best.abs().clamp(min=1)).max().item(),
            "backward over solve": backward,
        }
    header = ("small QPs", *next(iter(found.values())))
    harness.print_table(header, ((name, *row.values()) for name, row in found.items()))
    return found
