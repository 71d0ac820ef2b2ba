"""Figures 4 and 5: outage-constrained beamforming, HiBSA beside BSUM-LSE and SLSQP."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

from baselines.beam_ascent import ascend_rates, tuned_steps
from baselines.slsqp import slsqp_beamforming
from common import harness
from tqdm import tqdm

from hibsa_torch import FixedSteps
from hibsa_torch.problems import Beamforming

STOP_AT = 1e-7


class Sizes(NamedTuple):
    users: int = 10
    antennas: int = 6
    decibels: tuple[int, ...] = (0, 5, 10, 15, 20, 25, 30)  # 1 / noise
    draws: tuple[int, int] = (10, 30)
    iterations: tuple[int, int] = (1000, 5000)

    def draw(self, decibel: int, interference: float, batch: int, seed: int = 0) -> Beamforming:
        noise = 10 ** (-decibel / 10)
        return Beamforming.random(
            self.users,
            self.antennas,
            interference=interference,
            batch=batch,
            seed=seed,
            noise=noise,
        )


def fixed_steps_point(sizes: Sizes, decibel: int, interference: float) -> dict[str, list[float]]:
    """Figure 4's setting: every step is 0.01."""
    problem, iterations = sizes.draw(decibel, interference, sizes.draws[0]), sizes.iterations[0]
    singles = map(Beamforming, problem.covariances, problem.noise)
    return {
        "solver": problem.solve().value.tolist(),
        "SLSQP": [slsqp_beamforming(single) for single in singles],
        "paper's HiBSA": problem.solve(
            steps=FixedSteps(0.01, 0.01), max_iter=iterations
        ).value.tolist(),
        **{
            f"BSUM-LSE nu={nu}": ascend_rates(problem, 0.01, iterations, nu=nu).least_rates.tolist()
            for nu in (1, 5, 7)
        },
    }


def tuned_point(sizes: Sizes, decibel: int) -> dict[str, dict[str, Any]]:
    """Figure 5's setting, with steps tuned for each method and noise level on other draws."""
    problem, iterations = sizes.draw(decibel, 0.6, sizes.draws[1]), sizes.iterations[1]
    result, seconds = harness.timed(problem.solve)
    found: dict[str, dict[str, Any]] = {
        "solver": {"rates": result.value.tolist(), "seconds": seconds}
    }
    for nu in (None, 1, 5, 7, 50, 100, 1000):
        steps, _ = tuned_steps(sizes.draw(decibel, 0.6, 2, seed=100), iterations, nu)
        ascent, seconds = harness.timed(
            ascend_rates, problem, iterations=iterations, nu=nu, stop_at=STOP_AT, **steps
        )
        name = "paper's HiBSA" if nu is None else f"BSUM-LSE nu={nu}"
        found[name] = {"rates": ascent.least_rates.tolist(), "seconds": seconds, "steps": steps}
    return found


def mean(values: Sequence[float]) -> float:
    return harness.mean_and_sd(values)[0]


def main(argv: Sequence[str] | None = None) -> None:
    args = harness.start(harness.parser(__doc__), argv)
    sizes = Sizes(3, 2, (0, 20), (2, 2), (5, 10)) if args.quick else Sizes()
    levels, xlabel = sizes.decibels, "1 / noise (dB)"
    fixed: dict[float, dict[int, Any]] = {0.6: {}, 1.0: {}}
    for interference, level in tqdm(list(product(fixed, levels)), desc="Figure 4"):
        fixed[interference][level] = fixed_steps_point(sizes, level, interference)
    tuned = {level: tuned_point(sizes, level) for level in tqdm(levels, desc="Figure 5")}

    figure_4, axes = harness.panels(1, 2)
    for axis, (interference, points) in zip(axes, fixed.items(), strict=True):
        table = {name: [mean(points[level][name]) for level in levels] for name in points[0]}
        harness.print_table(
            (f"lambda {interference}, dB", *levels), ((n, *r) for n, r in table.items())
        )
        for (name, rates), marker in zip(table.items(), "ox+s^v", strict=True):
            axis.plot(levels, rates, marker=marker, label=name, fillstyle="none", linewidth=1)
        axis.set(
            title=f"lambda = {interference}, steps 0.01", xlabel=xlabel, ylabel="least rate (bits)"
        )
    axes[0].legend(fontsize=8)

    figure_5, (shares, times) = harness.panels(1, 2)
    rows = []
    for name in tuned[0]:
        share = [
            mean(tuned[level][name]["rates"]) / mean(tuned[level]["solver"]["rates"])
            for level in levels
        ]
        seconds = [tuned[level][name]["seconds"] for level in levels]
        shares.plot(levels, share, "o-", label=name, markersize=3)
        times.semilogy(levels, seconds, "o-", markersize=3)
        rows.append((name, *(f"{s:.1%} / {t:.1f} s" for s, t in zip(share, seconds, strict=True))))
    harness.print_table(("tuned: share of the solver's rate / time, dB", *levels), rows)
    shares.set(
        title="tuned steps, lambda = 0.6",
        xlabel=xlabel,
        ylabel="least rate, as a share of the solver's",
    )
    times.set(title=f"{sizes.draws[1]} draws as one batch", xlabel=xlabel, ylabel="seconds")
    figure_5.legend(loc="outside lower center", ncols=4, fontsize=8)
    figures = {"beamforming_fixed": figure_4, "beamforming_tuned": figure_5}
    harness.save(args, "beamforming", {"fixed": fixed, "tuned": tuned}, **figures)


if __name__ == "__main__":
    main()
