"""Worst-class accuracy on Fashion-MNIST: HiBSA, GroupDRO and equal weights, equally tuned."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from common import harness
from common.group_training import Grouped, Recipe, trained
from tasks import fashion
from tqdm import tqdm

LEARNED = ("HiBSA", "GroupDRO", "GroupDRO with a floor")
TIE = 0.01  # about one standard error of a class's accuracy on 1,000 images
STEPS, PER_CLASS = 8000, 32


def candidates(method: str) -> list[dict[str, float]]:
    """Return eight settings. The weight steps span three orders of magnitude."""
    if method == "multitask":
        return [{"lr": lr} for lr in torch.logspace(-3, -1.5, 8).tolist()]
    if method == "GroupDRO":
        return [{"lr": fashion.LR, "weight_step": s} for s in torch.logspace(-3, 0, 8).tolist()]
    steps = (3e-4, 3e-3, 3e-2, 3e-1) if method == "HiBSA" else (1e-3, 1e-2, 1e-1, 1.0)
    return [
        {"lr": fashion.LR, "weight_step": s, "floor": f} for f, s in product((0.02, 0.04), steps)
    ]


def score(
    method: str,
    options: dict[str, float],
    recipe: Recipe,
    train: Grouped,
    judged: Grouped,
    seed: int,
) -> dict[str, Any]:
    accuracies = judged.accuracies(trained(method, options, recipe, train, seed))
    return {"options": options, "worst": accuracies.min().item(), "mean": accuracies.mean().item()}


def best(trials: list[dict[str, Any]]) -> dict[str, float]:
    """Take the best worst class, and among those that tie with it the best mean."""
    top = max(trial["worst"] for trial in trials)
    return max((t for t in trials if t["worst"] >= top - TIE), key=lambda t: t["mean"])["options"]


def draw(signals: dict[str, Any]) -> Any:
    figure, axes = harness.panels(2, 2)
    for (row, (signal, methods)), (column, key) in product(
        enumerate(signals.items()), enumerate(("worst", "mean"))
    ):
        axis = axes[2 * row + column]
        curves: dict[str, list[tuple[float, float]]] = {}
        for method in methods.keys() - {"multitask"}:
            for trial in methods[method]["trials"]:
                options = trial["options"]
                label = method + (f", {options['floor']}" if "floor" in options else "")
                curves.setdefault(label, []).append((options["weight_step"], trial[key]))
        for label, points in sorted(curves.items()):
            axis.semilogx(*zip(*points, strict=True), "o-", label=label)
        axis.set(
            title=f"weights follow {signal}",
            xlabel="weight step",
            ylabel=f"{key} class accuracy (validation)",
        )
        axis.legend(fontsize=7)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    fashion.add_data_flag(flags)
    args = harness.start(flags, argv)
    train, validation, test = fashion.splits(args.data)
    steps, seeds = (100, 1) if args.quick else (STEPS, 5)
    signals: dict[str, Any] = {}
    for signal, held_out in (("held-out errors", validation), ("training losses", None)):
        recipe = Recipe(fashion.ADAMW, steps, PER_CLASS, cosine=True, held_out=held_out)
        signals[signal] = {}
        # Equal weights follow nothing, so they are run once.
        for method in LEARNED if held_out else (*LEARNED[:2], "multitask"):
            trials = [
                score(method, options, recipe, train, validation, fashion.TUNING_SEED)
                for options in tqdm(candidates(method), desc=f"tuning {method}")
            ]
            runs = [
                score(method, best(trials), recipe, train, test, s)
                for s in tqdm(range(seeds), desc=method)
            ]
            signals[signal][method] = {"trials": trials, "runs": runs}
    rows = [
        (
            signal,
            method,
            {name: float(f"{value:.2g}") for name, value in found["runs"][0]["options"].items()},
            *(harness.spread([run[key] for run in found["runs"]]) for key in ("worst", "mean")),
        )
        for signal, methods in signals.items()
        for method, found in methods.items()
    ]
    harness.print_table(
        ("weights follow", "method", "settings", "worst class (test)", "mean (test)"), rows
    )
    harness.save(args, "worst_class", {"signals": signals}, worst_class=draw(signals))


if __name__ == "__main__":
    main()
