"""Figure 3: HiBSA against a jammer, beside WMMSE and interference pricing without one."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from baselines import power
from common import harness
from common.paper_steps import best_steps, describe
from tqdm import tqdm

from hibsa_torch import FixedSteps
from hibsa_torch.problems import Jamming


def sum_rates(users: int, channels: int, draws: int, iterations: int) -> dict[str, Any]:
    """Return each method's final sum rates, and its curve on the first draw."""
    problem = Jamming.random(users, channels, batch=draws)
    budget = problem.budget.max().item()
    # f is strongly concave in the jammer's power, for which the paper takes gamma = 0.
    steps = best_steps(
        (FixedSteps(lr, rho, gamma=0.0) for lr, rho in product((0.01, 0.03, 0.1), (0.03, 0.3))),
        Jamming.random(users, channels, batch=5, seed=100).solve,
        lambda result: -result.gap.log().mean().item(),
        iterations,
    )
    found: dict[str, Any] = {}
    unjammed = [("WMMSE", power.wmmse, 1.0), ("pricing", power.pricing, 1.0)]
    for name, method, noise in [*unjammed, ("WMMSE at noise 1/2", power.wmmse, 0.5)]:
        curves = [method(gains, noise, budget, iterations) for gains in problem.gains.numpy()]
        found[f"{name}, no jammer"] = {
            "rates": [c[-1] for c in curves],
            "curve": curves[0],
            "note": "",
        }
    for name, chosen in (("paper's HiBSA", steps), ("solver", None)):
        result = problem.solve(steps=chosen, max_iter=iterations, history=True)
        assert result.history is not None
        found[f"{name}, jammed"] = {
            "rates": result.value.tolist(),
            "curve": (-result.history["value"][: result.iterations[0] + 1, 0]).tolist(),
            "note": f"{int(result.converged.sum())}/{draws} converged"
            + (f", {describe(chosen)}" if chosen else ""),
        }
    return found


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.start(harness.parser(__doc__), argv)
    users, draws, iterations = (3, 2, 10) if args.quick else (10, 50, 1000)
    sweep = (2, 4) if args.quick else (2, 4, 8, 16, 32)
    results = {
        n: sum_rates(users, n, draws, iterations) for n in tqdm(sweep, desc="channel counts")
    }
    figure, (single, mean) = harness.panels(1, 2)
    for (name, found), style in zip(results[4].items(), ("-", "--", ":", "-", "--"), strict=True):
        single.semilogx(range(1, len(found["curve"]) + 1), found["curve"], style, label=name)
        means, sds = zip(
            *(harness.mean_and_sd(results[n][name]["rates"]) for n in sweep), strict=True
        )
        mean.errorbar(sweep, means, sds, fmt="o" + style, capsize=3, markersize=3)
    single.set(title="one draw, N = 4", xlabel="iteration", ylabel="sum rate (bits)")
    mean.set(title=f"mean and sd of {draws} draws", xlabel="channels N", ylabel="sum rate (bits)")
    single.legend()
    harness.print_table(
        ("N", *results[4]),
        (
            (n, *(f"{harness.spread(m['rates'], 2)} {m['note']}".strip() for m in methods.values()))
            for n, methods in results.items()
        ),
    )
    harness.save(args, "jamming", {"channels": results}, jamming=figure)


if __name__ == "__main__":
    main()
