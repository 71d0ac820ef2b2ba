"""Decentralised regression (3) with partial consensus: the paper's iteration and the solver."""

from collections.abc import Sequence
from typing import Any

from baselines.consensus import cvxpy_consensus
from common import harness
from tqdm import tqdm

from hibsa_torch import FixedSteps
from hibsa_torch.problems import Decentralized

METHODS = {
    "paper's HiBSA": FixedSteps(0.03, 1.0),
    "the same, recenter 0.1": FixedSteps(0.03, 1.0, recenter=0.1),
    "solver": None,
}


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.start(harness.parser(__doc__), argv)
    agents, seeds, iterations = (3, 1, 10) if args.quick else (10, 3, 500)
    figure, axes = harness.panels(1, 2)
    results: dict[str, Any] = {}
    rows = []
    for axis, (kind, convex) in zip(
        axes, (("least squares", True), ("Cauchy loss", False)), strict=True
    ):
        results[kind] = {}
        for name, steps in tqdm(METHODS.items(), desc=kind):
            runs = results[kind][name] = []
            for seed in range(seeds):
                problem = Decentralized.random(agents, convex=convex, seed=seed)
                result = problem.solve(steps=steps, max_iter=iterations, history=True)
                excess = problem.differences(result.x).norm(dim=-1) - problem.bounds
                run = {
                    "gap": result.gap.item(),
                    "excess": excess.max().item(),
                    "iterations": result.iterations,
                }
                if convex:
                    run["distance"] = float(
                        abs(result.x.numpy() - cvxpy_consensus(problem)[0]).max()
                    )
                runs.append(run)
                if seed == 0 and result.history is not None:
                    axis.semilogy(result.history["gap"], label=name)
            worst = (
                max(run[key] for run in runs) if key in runs[0] else ""
                for key in ("iterations", "gap", "excess", "distance")
            )
            rows.append((kind, name, *worst))
        axis.set(title=f"{kind}, {agents} agents", xlabel="iteration", ylabel="stationarity gap")
    axes[0].legend()
    header = (
        f"worst of {seeds} seeds",
        "method",
        "iterations",
        "gap",
        "excess over an edge bound",
        "distance from CVXPY",
    )
    harness.print_table(header, rows)
    harness.save(args, "decentralized", results, decentralized=figure)


if __name__ == "__main__":
    main()
