"""Max-min power control (5): against the global optimum on one channel, and SLSQP on several."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from baselines.power import best_common_rate
from baselines.slsqp import power_model_by_autograd, slsqp_power_control
from common import harness
from common.paper_steps import best_steps, describe
from torch import Tensor
from tqdm import tqdm

from hibsa_torch import FixedSteps, minimax, prox
from hibsa_torch.problems import PowerControl


def raw_solver(problem: PowerControl) -> Tensor:
    """Pose the problem to `minimax` in plain powers and rates."""
    start = torch.full_like(problem.gains[:, 0], 1 / problem.gains.shape[-1])
    return -minimax(lambda p: -problem.rates(p), start, prox.Budget(1), batched=True).value


def least_rates(channels: int, draws: int, iterations: int, users: int) -> dict[str, Tensor]:
    problem = PowerControl.random(users, channels, batch=draws)
    steps = best_steps(
        (FixedSteps(lr, rho) for lr, rho in product((0.01, 0.1, 1.0), (0.01, 0.1, 1.0))),
        PowerControl.random(users, channels, batch=20, seed=100).solve,
        lambda result: result.value.mean().item(),
        iterations,
    )
    singles = map(PowerControl, problem.gains)
    found = {
        "solver": problem.solve().value,
        "solver, raw powers and rates": raw_solver(problem),
        "SLSQP, raw powers and rates": torch.tensor(
            [slsqp_power_control(p, power_model_by_autograd(p, False), False) for p in singles]
        ),
        f"paper's HiBSA, {describe(steps)}": problem.solve(steps=steps, max_iter=iterations).value,
    }
    if channels == 1:
        return {"reference": torch.tensor(best_common_rate(problem.gains.numpy())), **found}
    return {"reference": torch.stack(list(found.values())).amax(0), **found}


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.start(harness.parser(__doc__), argv)
    sizes = [(1, 4), (2, 2)] if args.quick else [(1, 1000), (4, 50), (8, 50)]
    figure, axes = harness.panels(1, len(sizes))
    results: dict[str, Any] = {}
    rows = []
    for axis, (channels, draws) in tqdm(list(zip(axes, sizes, strict=True)), desc="sizes"):
        found = least_rates(channels, draws, *((5, 3) if args.quick else (1000, 10)))
        results[f"{channels} channels"] = {name: rates.tolist() for name, rates in found.items()}
        reference = found.pop("reference")
        for name, rates in found.items():
            shortfall = (1 - rates / reference).clamp(min=1e-10).sort().values
            axis.semilogx(shortfall, torch.linspace(0, 1, draws), label=name)
            within = (shortfall <= 1e-3).double().mean().item()
            rows.append((channels, name, harness.spread(rates.tolist(), 4), f"{within:.1%}"))
        against = "the global optimum" if channels == 1 else "the best of the four"
        axis.set(
            title=f"N = {channels}", xlabel=f"shortfall from {against}", ylabel="share of draws"
        )
        axis.legend(fontsize=7)
    harness.print_table(("channels", "method", "least rate (bits)", "within 0.1%"), rows)
    harness.save(args, "power_control", results, power_control=figure)


if __name__ == "__main__":
    main()
