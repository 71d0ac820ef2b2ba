"""Gradients on seeded random families, against central differences of float64 solves.

`python -m tests.solvers.test_random_gradients 50` tries that many seeds of each family.
"""

import sys
import warnings

import pytest
import torch

from hibsa_torch import minimax, prox

INSTANCES, SIZE = 4, 4
PROXES = {
    "box": lambda unit: prox.Box(-0.3 * unit, 0.5 * unit),
    "non-negative": lambda _: prox.NonNegative(),
    "ball": prox.Ball,
    "simplex": prox.Simplex,
    "budget": prox.Budget,
    "capped": lambda _: prox.CappedSimplex(0.4),
    "l1": lambda _: prox.L1(0.7),
    "group": lambda _: prox.GroupL2(0.7),
    "squared pull": lambda _: prox.SquaredPull(0.5),
    "kl pull": lambda _: prox.KLPull(0.5),
}
FAMILIES = ["slack", "mixed", "repeated", "equalities", "curved", "losses", *PROXES]
IN_UNIT_ONE = ("capped", "l1", "group", "squared pull", "kl pull")


def solved(family, data, units, batched):
    """Return x in the unit 1, the value likewise, and whether each instance has converged."""
    of_x, of_loss, of_rows = units

    def losses(x, own):
        apart = x[..., None, :] / of_x - own[0][..., : 3 if family == "losses" else 1, :]
        return of_loss * (own[1][..., None, :] * apart.square() + apart.pow(4) / 20).sum(-1)

    def rows(x, own):
        values = (own[2] * x[..., None, :] / of_x).sum(-1) - own[3] - 50 * (family == "slack")
        values = values + (family == "curved") * (x / of_x).square().sum(-1, keepdim=True) / 4
        return of_rows * torch.cat([values] * (1 + (family == "repeated")), -1)

    def balance(x, own):
        return of_rows * ((own[1] * x / of_x).sum(-1, keepdim=True))

    options = {"prox": PROXES[family](of_x)} if family in PROXES else {"inequalities": rows}
    options |= {"equalities": balance} if family == "equalities" else {}
    start = torch.full_like(data[1], of_x / SIZE)
    if batched:
        result = minimax(losses, start, batched=True, data=data, **options)
        found = result.x, result.value, result.converged
    else:
        results = [
            minimax(losses, row, data=[part[i] for part in data], **options)
            for i, row in enumerate(start)
        ]
        found = zip(*((r.x, r.value, torch.tensor(r.converged)) for r in results), strict=True)
        found = [torch.stack(parts) for parts in found]
    return torch.cat([found[0] / of_x, found[1][:, None] / of_loss], 1), found[2]


def compared(family, seed):
    """Return how many instances could be judged, and how many of them had a wrong gradient."""
    torch.manual_seed(seed + 1000 * FAMILIES.index(family))
    units = (10.0 ** torch.randint(-4, 5, (3,)).double()).tolist()
    units = [1.0, 1.0, 1.0] if family in IN_UNIT_ONE else units
    dtype, batched = (torch.float64, torch.float32)[seed % 2], seed % 4 < 2
    data = [torch.randn(INSTANCES, 3, SIZE), 0.5 + torch.rand(INSTANCES, SIZE)]
    data += [torch.randn(INSTANCES, 5, SIZE), 0.1 + torch.rand(INSTANCES, 5)]
    moves = [torch.randn_like(part).double() for part in data]
    weights = torch.randn(INSTANCES, SIZE + 1).double()

    def moved(step):
        there = [part.double() + step * move for part, move in zip(data, moves, strict=True)]
        return solved(family, there, [1.0, 1.0, 1.0], True)[0]

    ahead, here, behind = map(moved, (1e-3, 0, -1e-3))
    expected = ((ahead - behind) * weights).sum(1) / 2e-3
    leaves = [part.to(dtype, copy=True).requires_grad_() for part in data]
    found, converged = solved(family, leaves, units, batched)
    # An instance is left out if a constraint comes or goes within the differences' step.
    judged = converged & ((ahead + behind - 2 * here).abs().amax(1) < 2e-5)
    total = (found * weights)[judged].sum()
    gradients = torch.autograd.grad(total, leaves, materialize_grads=True)
    said = sum((g * m).flatten(1).sum(1) for g, m in zip(gradients, moves, strict=True))
    wrong = judged & ~((said - expected).abs() <= 0.02 * (1 + expected.abs()))
    return int(judged.sum()), int(wrong.sum())


@pytest.mark.host_only
@pytest.mark.parametrize("family", FAMILIES)
def test_no_gradient_is_wrong(family):
    judged, wrong = map(sum, zip(*(compared(family, seed) for seed in (0, 3)), strict=True))
    assert (judged >= INSTANCES, wrong) == (True, 0)


if __name__ == "__main__":
    warnings.simplefilter("error")
    for name in FAMILIES:
        counts = [compared(name, seed) for seed in range(int(sys.argv[1]))]
        faulty = [seed for seed, (_, wrong) in enumerate(counts) if wrong]
        print(f"{name}: {sum(judged for judged, _ in counts)} judged, wrong for seeds {faulty}")
