"""`minimax` beside HiGHS, SLSQP, Clarabel and first-order methods, and how its cost grows."""

import math
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import torch
from baselines import first_order
from baselines.slsqp import autograd_model, slsqp
from common import harness
from parts import solvers_at_size
from tasks.minimax_problems import HARD, PUBLISHED, SMALL, Case
from torch import Tensor
from tqdm import tqdm

from hibsa_torch import FixedSteps, minimax, prox

STEP_PAIRS = torch.tensor(
    list(product(torch.logspace(-4, -0.5, 8), torch.logspace(-3, 1, 5)))
).double()
FIRST_ORDER: dict[str, Callable[..., Tensor]] = {
    "paper's schedules": partial(first_order.descent_ascent, gamma=1.0),
    "descent-ascent": first_order.descent_ascent,
    "extragradient": first_order.extragradient,
    "Smoothed GDA": first_order.smoothed_gda,
}


def tuned(name: str, case: Case, iterations: int) -> Callable[[Callable[[Tensor], Tensor]], Tensor]:
    """Return the method with the step pair that ends lowest on this very problem."""
    method, many = FIRST_ORDER[name], torch.vmap(case.losses)
    ends = method(many, case.x0().repeat(len(STEP_PAIRS), 1), *STEP_PAIRS.T[..., None], iterations)
    lr, rho = STEP_PAIRS[many(ends).amax(-1).nan_to_num(math.inf).argmin()].tolist()
    if name != "paper's schedules":
        return lambda losses: method(losses, case.x0(), lr, rho, iterations)

    def last_iterate(losses: Callable[[Tensor], Tensor]) -> Tensor:
        seen: list[Any] = []
        minimax(
            losses, case.x0(), steps=FixedSteps(lr, rho), max_iter=iterations, callback=seen.append
        )
        return seen[-1].x

    return last_iterate


def compare(case: Case, iterations: int, rounds: int = 1) -> dict[str, dict[str, float]]:
    methods = {
        "minimax": lambda losses: minimax(losses, case.x0()).x,
        "SLSQP": lambda losses: torch.tensor(slsqp(autograd_model(losses), case.x0().numpy())[0]),
        **{name: tuned(name, case, iterations) for name in FIRST_ORDER if iterations},
    }
    backward_passes: list[None] = []

    def counted(x: Tensor) -> Tensor:
        values = case.losses(x)
        if values.requires_grad:
            values.register_hook(lambda _: backward_passes.append(None))
        return values

    found = {}
    for name, method in methods.items():
        backward_passes.clear()
        x, seconds = harness.timed(method, counted)
        values = case.losses(x)
        gradients = len(backward_passes) * (1 if name in FIRST_ORDER else len(values))
        found[name] = {
            "error": case.error(values.max().item()),
            "gradients": gradients,
            "seconds": seconds,
        }
    pair = {name: partial(methods[name], case.losses) for name in ("minimax", "SLSQP")}
    times = harness.interleaved(pair, rounds)  # type: ignore[arg-type]
    found["minimax"]["over SLSQP"] = harness.ratio(times["minimax"], times["SLSQP"])[1]
    return found


def growth(sizes: list[tuple[int, int]], rounds: int) -> list[dict[str, float]]:
    """Measure 4 iterations on five quartic losses in a box, for each (instances, variables)."""

    def losses(x: Tensor, targets: Tensor) -> Tensor:
        return (x[:, None] - targets).square().square().mean(-1)

    def differentiate(x: Tensor, targets: Tensor) -> None:
        losses(x.detach().requires_grad_(), targets).sum().backward()

    jobs: dict[str, Callable[[], Any]] = {}
    alone: dict[str, Callable[[], Any]] = {}
    for instances, variables in sizes:
        targets = torch.randn(instances, 5, variables, dtype=torch.float64)
        start = torch.zeros_like(targets[:, 0])
        jobs[f"{instances} x {variables}"] = partial(
            minimax, losses, start, prox.Box(-0.5, 0.5), 0.0, 4, batched=True, data=targets
        )
        alone[f"losses {instances} x {variables}"] = partial(differentiate, start, targets)
    seconds = harness.interleaved(jobs | alone, rounds)
    return [
        {
            "instances": instances,
            "variables": variables,
            "ms per iteration": 1e3
            * statistics.median(seconds[name])
            / job().iterations.max().item(),
            "ms for one gradient of the losses": 1e3 * statistics.median(seconds[f"losses {name}"]),
            "peak MB": harness.peak_bytes(job) / 1e6,
        }
        for (instances, variables), (name, job) in zip(sizes, jobs.items(), strict=True)
    ]


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--first-order", action="store_true", help="add them, with tuned steps")
    args = harness.start(flags, argv)
    torch.manual_seed(0)
    cases = {"CB2": SMALL["CB2"]} if args.quick else SMALL | PUBLISHED | HARD
    compare(SMALL["DEM"], 2)  # the first calls pay for imports
    iterations = 20 if args.quick else 2000 * args.first_order
    rounds = 1 if args.quick else 15
    results = {name: compare(case, iterations, rounds) for name, case in tqdm(cases.items())}
    names = list(results["CB2"])
    harness.print_table(
        ("error / gradients / seconds", *names),
        (
            (
                case,
                *(
                    "{error:.0e} / {gradients} / {seconds:.2f}".format(**m)
                    for m in methods.values()
                ),
            )
            for case, methods in results.items()
        ),
    )
    solved = {n: sum(methods[n]["error"] < 1e-6 for methods in results.values()) for n in names}
    slower = statistics.median(m["minimax"]["over SLSQP"] for m in results.values())
    harness.print_table(("solved", "median time over SLSQP"), [(solved, slower)])
    at_size = solvers_at_size.measure(args.quick)
    sizes = (
        [(1, 400), (10, 10)] if args.quick else [(1, 10**5), (1, 10**6), (10**3, 10), (10**4, 10)]
    )
    scaling = growth(sizes, 1)
    harness.print_table(list(scaling[0]), (list(row.values()) for row in scaling))
    figure, (axis,) = harness.panels(1, 1)
    for name in names:
        errors = torch.tensor([methods[name]["error"] for methods in results.values()])
        errors = errors.nan_to_num(1e2).clamp(1e-12, 1e2).sort().values
        axis.step(errors, range(1, len(errors) + 1), where="post", label=name)
    axis.set(xscale="log", xlabel="error", ylabel="problems solved to this error")
    axis.legend(fontsize=8)
    harness.save(
        args, "solvers", {"problems": results, "growth": scaling, **at_size}, solvers=figure
    )


if __name__ == "__main__":
    main()
