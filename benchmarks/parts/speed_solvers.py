"""The solvers' part of speed.py: instances a second at equal quality."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from baselines import slsqp
from baselines.beam_ascent import ascend_rates, tuned_steps
from baselines.power import best_common_rate
from common import harness
from torch import Tensor
from tqdm import tqdm

from hibsa_torch.problems import Beamforming, PowerControl
from parts import speed_wireless

Method = Callable[[Tensor, float], Tensor]
"""Maps a batch of channels and a tolerance to the least rates."""

TOLERANCES = [digit * 10.0**-k for k in range(2, 11) for digit in (3, 2, 1)]
# The tuning draws are few, and the solver must not win by stopping at a lower quality.
SAFETY = 3


def one_by_one(solve: Callable[[Tensor, float], float]) -> Method:
    return lambda batch, tol: torch.tensor([solve(one, tol) for one in batch], dtype=torch.float64)


def power_methods(device: str) -> dict[str, Method]:
    def with_slsqp(model: Callable[..., Any], log: bool) -> Method:
        def solve(gains: Tensor, tol: float) -> float:
            problem = PowerControl(gains)
            return slsqp.slsqp_power_control(problem, model(problem, log), log, tol)

        return one_by_one(solve)

    return {
        "solver": lambda gains, tol: PowerControl(gains.to(device)).solve(tol=tol).value.cpu(),
        "SLSQP, autograd, logs": with_slsqp(slsqp.power_model_by_autograd, True),
        "SLSQP, autograd, raw": with_slsqp(slsqp.power_model_by_autograd, False),
        "SLSQP, by hand, logs": with_slsqp(slsqp.power_model_by_hand, True),
        "SLSQP, by hand, raw": with_slsqp(slsqp.power_model_by_hand, False),
    }


def beam_methods(device: str) -> dict[str, Method]:
    def with_slsqp(log: bool) -> Method:
        return one_by_one(lambda q, tol: slsqp.slsqp_beamforming(Beamforming(q, 0.1), tol, log))

    return {
        "solver": lambda q, tol: Beamforming(q.to(device), 0.1).solve(tol=tol).value.cpu(),
        "SLSQP, autograd, logs": with_slsqp(True),
        "SLSQP, autograd, raw": with_slsqp(False),
    }


def throughput(
    title: str,
    methods: dict[str, Method],
    reference: Callable[[Tensor], Tensor],
    tuning: Tensor,
    batch: Tensor,
    rounds: int,
    compared: int | None = None,
) -> dict[str, Any]:
    """Give each method the loosest tolerance that is within 0.1% on all tuning draws, then race.

    In each round the solver takes the whole batch, and SLSQP its next share of the first
    `compared` instances.
    """
    wanted = 0.999 * reference(tuning)
    tolerances = {
        name: next(
            (tol for tol in TOLERANCES if (method(tuning, tol) >= wanted).all()), TOLERANCES[-1]
        )
        for name, method in tqdm(methods.items(), desc=f"{title}: tolerances")
    }
    tolerances["solver"] /= SAFETY
    rates: dict[str, list[Tensor]] = {name: [] for name in methods}
    each: dict[str, list[float]] = {name: [] for name in methods}
    for share in tqdm(batch[:compared].chunk(rounds), desc=title):
        for name, method in methods.items():
            instances = batch if name == "solver" else share
            found, seconds = harness.timed(method, instances, tolerances[name])
            rates[name].append(found)
            each[name].append(seconds / len(instances))
    best = reference(batch[:compared])
    table: dict[str, Any] = {
        name: {
            "tolerance": tolerances[name],
            "within": (torch.cat(rates[name])[: len(best)] >= 0.999 * best).double().mean().item(),
            "per_second": 1 / statistics.median(each[name]),
            "ratio": harness.ratio(each[name], each["solver"]),
        }
        for name in methods
    }
    harness.print_table(
        (
            title,
            "tolerance",
            "within 0.1%",
            "instances a second",
            "solver is faster by (quartiles)",
        ),
        (
            (
                name,
                row["tolerance"],
                f"{row['within']:.1%}",
                row["per_second"],
                "{1:.1f} ({0:.1f} to {2:.1f})".format(*row["ratio"]),
            )
            for name, row in table.items()
        ),
    )
    return table


def time_to_bsum(draw: Callable[..., Beamforming], draws: int, iterations: int) -> dict[str, Any]:
    """Time both methods to the best mean least rate of tuned BSUM-LSE, and to 99% of it."""
    tuned = {nu: tuned_steps(draw(batch=2, seed=100), iterations, nu) for nu in (5, 50, 100, 1000)}
    nu = max(tuned, key=lambda nu: tuned[nu][1])
    problem = draw(batch=draws)
    bsum = partial(ascend_rates, problem, tuned[nu][0]["lr"], nu=nu, stop_at=1e-7)
    history = problem.solve(problem.start(), history=True).history
    assert history is not None
    theirs, ours = torch.tensor(bsum(iterations).curve), (-history["value"]).exp().mean(-1)
    found: dict[str, Any] = {"nu": nu, "lr": tuned[nu][0]["lr"]}
    for share in (1.0, 0.99):
        target = share * theirs.max()
        needed = [int((curve >= target).nonzero()[0]) for curve in (theirs, ours)]
        jobs = {
            "BSUM-LSE": partial(bsum, needed[0]),
            "solver": partial(problem.solve, problem.start(), max_iter=needed[1]),
        }
        seconds = harness.interleaved(jobs, 3)  # type: ignore[arg-type]
        faster = harness.ratio(seconds["BSUM-LSE"], seconds["solver"])[1]
        found[f"{share:.0%}"] = {"rate": target.item(), "iterations": needed, "faster": faster}
    harness.print_table(
        (
            f"BSUM-LSE nu={nu}, lr={found['lr']}",
            "least rate",
            "iterations: BSUM-LSE, solver",
            "solver is faster by",
        ),
        ((f"{key} of its best", *found[key].values()) for key in ("100%", "99%")),
    )
    return found


def measure(device: str, quick: bool) -> dict[str, Any]:
    users, antennas, rounds = (3, 2, 2) if quick else (10, 6, 5)
    beams = partial(Beamforming.random, users, antennas)
    gains = [
        PowerControl.random(users, batch=2 if quick else n, seed=s).gains
        for n, s in ((50, 100), (1000, 0))
    ]
    covariances = [
        beams(batch=2 if quick else n, seed=s).covariances
        for n, s in ((20, 100), (100, 0), (1000, 1))
    ]

    def optimum(batch: Tensor) -> Tensor:
        return torch.tensor(best_common_rate(batch.numpy()))

    def tight(batch: Tensor) -> Tensor:
        """No optimum is known, so take the better of the two methods at a tight tolerance."""
        ours, theirs, _ = beam_methods(device).values()
        return torch.maximum(ours(batch, 1e-7), theirs(batch, 1e-8))

    return {
        "power control": throughput(
            "power control", power_methods(device), optimum, gains[0], gains[1], rounds
        ),
        "beamforming": throughput(
            "beamforming", beam_methods(device), tight, covariances[0], covariances[1], rounds
        ),
        "beamforming, 1,000": throughput(
            "beamforming, batch of 1,000",
            {name: beam_methods(device)[name] for name in ("solver", "SLSQP, autograd, logs")},
            tight,
            covariances[0],
            covariances[2],
            rounds,
            100,
        ),
        **speed_wireless.measure(quick),
        "time to BSUM-LSE": time_to_bsum(beams, *((2, 10) if quick else (30, 5000))),
    }
