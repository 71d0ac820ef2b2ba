"""The parts of solvers.py with other solvers as peers: real sizes, constraints and batches."""

import math
import statistics
import warnings
from functools import partial
from typing import Any

import torch
from common import harness
from tasks import cutest
from tasks.sized_problems import highs, largest_residual, low_pass_terms, sized
from torch import Tensor
from tqdm import tqdm

from hibsa_torch import minimax
from parts import small_qps


def real_sizes(quick: bool) -> dict[str, Any]:
    """The error is relative, and negative where the peer's point is the worse one."""
    found = {}
    for name, build in tqdm(sized(20 if quick else 1).items(), desc="real sizes"):
        case = build()
        (result, ours), (x, theirs) = harness.timed(case.solve), harness.timed(case.reference)
        best = case.value_at(x)
        found[name] = {
            "peer": case.peer,
            "reason": result.reason,
            "error": (result.value.item() - best) / abs(best),
            "seconds": ours,
            "peer's seconds": theirs,
            "ratio": ours / theirs,
        }
    rows = ((name, *row.values()) for name, row in found.items())
    harness.print_table(("problem", *found["polynomial"]), rows)
    medians = [
        statistics.median(r["ratio"] for r in found.values() if (r["peer"] == "HiGHS") == linear)
        for linear in (True, False)
    ]
    solved = sum(row["error"] < 1e-6 for row in found.values())
    harness.print_table(("solved", "median ratio, linear", "others"), [(solved, *medians)])
    return found


def constrained(
    title: str, names: list[str], peers: tuple[str, ...], iterations: int
) -> dict[str, Any]:
    """A problem counts as feasible if any method has found a feasible point."""
    missed: dict[str, list[str]] = {name: [] for name in ("minimax", *peers)}
    unconverged, misjudged, feasible = [], [], 0
    for name in tqdm(names, desc=title):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the collection overflows at some trial points
            problem = cutest.Problem(name)
            result = problem.ours(iterations)
            points = {peer: getattr(problem, peer.lower())(iterations) for peer in peers}
            values = {
                k: problem.value_at(x) for k, x in (points | {"minimax": result.x.numpy()}).items()
            }
        if min(values.values()) == math.inf:
            continue
        feasible, reached = feasible + 1, problem.reaches_best(values)
        for method in missed:
            missed[method] += [name] * (not reached[method])
        unconverged += [name] * (reached["minimax"] and not result.converged)
        misjudged += [name] * (result.reason == "infeasible")
    faults = {f"{method} missed the best": found for method, found in missed.items()}
    faults |= {"reached, but not `converged`": unconverged, "falsely `infeasible`": misjudged}
    rows = ((fault, len(found), " ".join(found)) for fault, found in faults.items())
    harness.print_table(
        (f"{title}: {feasible} feasible of {len(names)}", "problems", "names"), rows
    )
    return faults


def filter_batch(count: int) -> dict[str, float]:
    """Filters of 21 taps on 100 frequencies, with pass bands of different widths."""
    terms = [low_pass_terms(21, 100, edge) for edge in torch.linspace(0.1, 0.3, count).tolist()]
    data = [torch.stack([torch.cat([t, -t]) for t in parts]) for parts in zip(*terms, strict=True)]

    def losses(x: Tensor, rows: list[Tensor]) -> Tensor:
        return (rows[0] @ x[..., None])[..., 0] - rows[1]

    start = data[0].new_zeros(count, 11)
    result, ours = harness.timed(minimax, losses, start, batched=True, data=data)
    points, theirs = harness.timed(lambda: [highs(*one) for one in zip(*data, strict=True)])
    best = losses(torch.stack([torch.tensor(x) for x in points]), data).amax(1)
    found = {"worst error": (result.value / best - 1).max().item(), "times HiGHS": theirs / ours}
    harness.print_table((f"{count} filters", *found), [(f"{ours:.2f} s", *found.values())])
    return found


def cliffs(rounds: int) -> dict[str, float]:
    """Return the factor on the time for one more variable or loss, around sizes that matter."""

    def quartic(variables: int) -> Any:
        torch.manual_seed(0)
        targets = torch.randn(200, 5).double().T[:, :variables]
        start = torch.zeros(variables).double()
        return partial(minimax, lambda x: (x - targets).pow(4).mean(1), start)

    def fit(variables: int, samples: int) -> Any:
        torch.manual_seed(0)
        matrix = torch.randn(501, 301).double()[:samples, :variables]
        return largest_residual(matrix, torch.randn(501).double()[:samples]).solve

    pairs = {
        "10 to 11 variables, 5 losses (dense to limited memory)": (quartic(10), quartic(11)),
        "65 to 66 variables, 5 losses": (quartic(65), quartic(66)),
        "300 to 301 variables": (fit(300, 500), fit(301, 500)),
        "1,000 to 1,002 losses": (fit(20, 500), fit(20, 501)),
    }
    found = {}
    for name, (smaller, larger) in pairs.items():
        seconds = harness.interleaved({"smaller": smaller, "larger": larger}, rounds)
        found[name] = harness.ratio(seconds["larger"], seconds["smaller"])[1]
    harness.print_table(("one more", "factor on the time"), found.items())
    return found


def measure(quick: bool) -> dict[str, Any]:
    return {
        "real sizes": real_sizes(quick),
        "Hock-Schittkowski": constrained(
            "Hock-Schittkowski",
            ["HS71"] if quick else cutest.HOCK_SCHITTKOWSKI,
            ("SLSQP", "Lagrangian"),
            1000,
        ),
        "CUTEst": constrained(
            "CUTEst", ["BT10"] if quick else cutest.drawn(), ("SLSQP", "IPOPT"), 400
        ),
        "small QPs": small_qps.measure(quick),
        "QP layers": small_qps.layers(quick),
        "filter batch": filter_batch(3 if quick else 1000),
        "cliffs": cliffs(1 if quick else 3),
    }
