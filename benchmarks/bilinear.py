"""Figure 1: on y'Ax, alternating descent-ascent circles and HiBSA converges."""

from collections.abc import Sequence
from typing import Any

import torch
from common import harness
from tqdm import tqdm

from hibsa_torch import FixedSteps
from hibsa_torch.problems import BilinearGame
from hibsa_torch.schedules import PowerLaw

METHODS = {
    "descent-ascent, steps 0.1": FixedSteps(0.1, 0.1, gamma=0.0),
    "HiBSA, paper's schedules": FixedSteps(1.0, 1.0, beta=PowerLaw(1, 1), gamma=PowerLaw(1, -0.5)),
    "solver": None,
}


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.start(harness.parser(__doc__), argv)
    iterations = 50 if args.quick else 5000
    games = {
        "singular values 1 to 3": BilinearGame.random(10, condition=3, batch=10),
        "Gaussian": BilinearGame.random(10, batch=10),
    }
    figure, axes = harness.panels(1, 2)
    results: dict[str, Any] = {}
    for axis, (kind, game) in zip(axes, games.items(), strict=True):
        condition = torch.linalg.cond(game.matrix).median().item()
        results[kind] = {"median condition": condition, "squared gaps": {}}
        for name, steps in tqdm(METHODS.items(), desc=kind):
            history = game.solve(steps=steps, max_iter=iterations, history=True).history
            assert history is not None
            squares = history["gap"].square()
            results[kind]["squared gaps"][name] = squares[-1].tolist()
            counts = range(1, len(squares) + 1)
            axis.loglog(counts, squares.median(1).values, label=name)
            axis.fill_between(counts, squares.amin(1), squares.amax(1), alpha=0.2)
        title = f"A: {kind} (median condition {condition:.0f})"
        axis.set(
            title=title,
            xlabel="iteration",
            ylabel="$|Ax|^2 + |A'y|^2$, 10 draws",
            ylim=(1e-15, None),
        )
    axes[0].legend(loc="lower left")
    harness.print_table(
        ("A", "method", "least", "median", "largest"),
        (
            (kind, name, min(gaps), torch.tensor(gaps).median().item(), max(gaps))
            for kind, found in results.items()
            for name, gaps in found["squared gaps"].items()
        ),
    )
    harness.save(args, "bilinear", results, bilinear=figure)


if __name__ == "__main__":
    main()
