"""Fashion-MNIST with a bound on the loss of the shirt class: `ConstrainedLoss` beside Cooper."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from baselines.cooper_step import cooper_step
from common import harness
from common.group_training import Grouped
from tasks import fashion
from tasks.constraints.classifiers import SHIRT, SHIRT_BOUND
from torch import Tensor
from tqdm import tqdm

from hibsa_torch import ConstrainedLoss, HiBSA
from hibsa_torch.mnist import reference_network
from hibsa_torch.mnist.domains import BalancedSampler

STEPS, PER_CLASS = 4000, 16
# Nothing is tuned: every multiplier step is shown.
SETTINGS: list[tuple[str, Any]] = [("HiBSA", "auto"), ("HiBSA", 0.01), ("HiBSA", 1.0)]
SETTINGS += [("Cooper", 0.001), ("Cooper", 0.01), ("Cooper", 0.1), ("unconstrained", 0.0)]


def hibsa_step(primal: torch.optim.Optimizer, rho: Any) -> Callable[[Any], Any]:
    lagrangian = ConstrainedLoss(inequalities=1)
    optimizer = HiBSA(primal, lagrangian, rho=rho)
    return lambda evaluate: optimizer.step(lambda: lagrangian(*evaluate()))


def run(
    method: str, step: Any, steps: int, train: Grouped, test: Grouped, seed: int
) -> dict[str, Any]:
    torch.manual_seed(seed)
    model = reference_network()
    primal = fashion.ADAMW(model.parameters(), lr=fashion.LR)
    take_step = cooper_step(primal, 1, step) if method == "Cooper" else hibsa_step(primal, step)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(primal, steps)
    sampler = BalancedSampler(train.groups, PER_CLASS, seed)

    def evaluate() -> tuple[Tensor, Tensor]:
        losses = train[sampler.draw()].losses(model)
        return losses.mean(), losses[SHIRT, None] - SHIRT_BOUND

    curve = []
    for done in range(1, steps + 1):
        take_step(evaluate)
        decay.step()
        if done % max(steps // 20, 1) == 0:
            with torch.no_grad():
                losses = train.losses(model)
            curve.append((done, losses[SHIRT].item()))
    accuracy = test.accuracies(model).mean().item()
    return {
        "shirt": curve[-1][1],
        "loss": losses.mean().item(),
        "accuracy": accuracy,
        "curve": curve,
    }


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    fashion.add_data_flag(flags)
    args = harness.start(flags, argv)
    train, _, test = fashion.splits(args.data)
    steps, seeds = (30, 1) if args.quick else (STEPS, 5)
    results = {
        method + (f", step {step}" if step else ""): [
            run(method, step, steps, train, test, s) for s in range(seeds)
        ]
        for method, step in tqdm(SETTINGS, desc="settings")
    }
    harness.print_table(
        (
            "method",
            f"shirt loss (bound {SHIRT_BOUND})",
            "feasible seeds",
            "mean loss",
            "test accuracy",
        ),
        (
            (
                name,
                harness.spread([r["shirt"] for r in runs]),
                sum(r["shirt"] <= SHIRT_BOUND for r in runs),
                *(harness.spread([r[key] for r in runs]) for key in ("loss", "accuracy")),
            )
            for name, runs in results.items()
        ),
    )
    figure, (axis,) = harness.panels(1, 1)
    for name, runs in results.items():
        axis.plot(
            *zip(*runs[0]["curve"], strict=True), "--" if "Cooper" in name else "-", label=name
        )
    axis.axhline(SHIRT_BOUND, color="black", linestyle=":")
    axis.set(xlabel="step", ylabel="training loss of shirts, first seed")
    axis.legend(fontsize=7, ncols=2)
    harness.save(args, "constrained", {"runs": results}, constrained=figure)


if __name__ == "__main__":
    main()
