"""rho="auto" with one setting on 14 constrained tasks, beside peers with their best step."""

import math
import statistics
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import fashion
import harness
import torch
from baselines.multipliers import COOPER, USUAL
from constraint_tasks import SET_ASIDE, TASKS
from constraint_tasks.task import Score, Setting, Step
from torch import Tensor

from hibsa_torch import ConstrainedLoss, HiBSA

ADULT_FOLDER = Path(__file__).parent.parent / "notebooks" / "adult"
TUNING_SEED, FACTORS = 100, (0.3, 1.0, 3.0)
FEASIBLE = 0.05


def ours(
    primal: torch.optim.Optimizer, size: int, equal: bool = False, indexed: bool = False
) -> Step:
    lagrangian = ConstrainedLoss(0, size) if equal else ConstrainedLoss(size)
    optimizer = HiBSA(primal, lagrangian, rho="auto")

    def step(loss: Tensor, values: Tensor, measured: Any = None, index: Any = None) -> None:
        if measured is not None:
            values = values + (measured - values).detach()
        optimizer.zero_grad()
        lagrangian(loss, *(((), values) if equal else (values, ())), index=index).backward()
        optimizer.step()

    return step


def run(name: str, method: Any, seed: int, setting: Setting) -> Score:
    torch.manual_seed(seed)
    try:
        score = TASKS[name].run(method, setting)
    except RuntimeError:
        if method is ours:
            raise
        score = Score(math.nan, math.nan)  # a policy that has diverged cannot be sampled from
    return score if math.isfinite(sum(score)) else Score(math.nan, math.inf)


def rank(name: str, score: Score) -> tuple[float, float]:
    """Feasible runs come first, by their objective. The others follow by their violation."""
    sign = -1 if TASKS[name].maximize else 1
    return max(score.violation, FEASIBLE), sign * score.objective


def compare(name: str, setting: Setting, seeds: int, peers: bool) -> dict[str, Any]:
    """Tune the peers on a seed of their own. Then run ours and the best of them on the others."""
    torch.set_num_threads(1)
    task, factors = TASKS[name], FACTORS if setting.length == 1 else (1.0,)
    rules = {rule: (method, task.ascent) for rule, method in COOPER.items()}
    rules[task.usual] = (USUAL[task.usual], task.usual_step)
    methods = {
        f"{rule}, {factor * step:.1g}": partial(method, factor * step)
        for rule, (method, step) in (rules.items() if peers else ())
        for factor in factors
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Cooper's use of sparse tensors
        tuning = {key: run(name, method, TUNING_SEED, setting) for key, method in methods.items()}
        best = sorted(tuning, key=lambda key: rank(name, tuning[key]))[:1]
        runs = {key: [run(name, methods[key], s, setting) for s in range(seeds)] for key in best}
    runs["ours"] = [run(name, ours, seed, setting) for seed in range(seeds)]
    return {"tuning": tuning, "runs": runs}


def cell(scores: Sequence[Score]) -> str:
    mean, sd = harness.mean_and_sd([score.objective for score in scores])
    return f"{mean:.4g} ± {sd:.2g}, {statistics.fmean(score.violation for score in scores):.1%}"


def row(name: str, runs: dict[str, list[Score]]) -> list[str]:
    label = f"{name}{'*' if name in SET_ASIDE else ''} ({TASKS[name].objective})"
    peer = next((key for key in runs if key != "ours"), None)
    if peer is None:
        return [label, cell(runs["ours"]), "", "", ""]
    sign = 1 if TASKS[name].maximize else -1
    pairs = zip(runs["ours"], runs[peer], strict=True)
    lead, sd = harness.mean_and_sd([sign * (a.objective - b.objective) for a, b in pairs])
    size, error = abs(statistics.fmean(s.objective for s in runs[peer])), sd / len(runs[peer]) ** 0.5
    verdict = "tie" if abs(lead) <= 2 * error else f"{lead / size:+.1%}"
    return [label, cell(runs["ours"]), peer, cell(runs[peer]), verdict]


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    fashion.add_data_flag(flags)
    flags.add_argument("--adult", type=Path, default=ADULT_FOLDER, metavar="DIR")
    flags.add_argument("--only", choices=list(TASKS), nargs="+", default=list(TASKS))
    flags.add_argument("--no-peers", action="store_true", help="run ours alone")
    flags.add_argument("--workers", type=int, default=2, metavar="N", help="processes")
    args = harness.start(flags, argv)
    setting = Setting(args.adult, args.data, 0.0 if args.quick else 1.0)
    work = partial(compare, setting=setting, seeds=1 if args.quick else 5, peers=not args.no_peers)
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        found = map(work, args.only) if args.quick else pool.map(work, args.only)
        results = dict(zip(args.only, found, strict=True))
    header = ("task (* set aside)", "ours", "best peer, step", "its result", "our lead")
    harness.print_table(header, [row(name, found["runs"]) for name, found in results.items()])
    harness.save(args, "multipliers", {"tasks": results})


if __name__ == "__main__":
    main()
