"""rho="auto" with one setting on 15 constrained tasks, beside peers with their best step."""

import math
import statistics
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch
from baselines.multipliers import COOPER, USUAL
from common import harness
from tasks import adult, fashion
from tasks.constraints import SET_ASIDE, TASKS
from tasks.constraints.task import Score, Setting, Step
from torch import Tensor

from hibsa_torch import ConstrainedLoss, HiBSA

TUNING_SEED, FACTORS = 100, (0.3, 1.0, 3.0)
FEASIBLE = 0.05
# With --quick, this task alone runs for long enough to show a result.
QUICK_TASK = "radio"


def ours(
    primal: torch.optim.Optimizer, size: int, equal: bool = False, indexed: bool = False
) -> Step:
    lagrangian = ConstrainedLoss(0, size) if equal else ConstrainedLoss(size)
    optimizer = HiBSA(primal, lagrangian)

    def step(loss: Tensor, values: Tensor, measured: Any = None, index: Any = None) -> None:
        kinds, measured = (
            ((), values) if equal else (values, ()),
            () if measured is None else measured,
        )
        optimizer.zero_grad()
        lagrangian(loss, *kinds, index=index, measured=measured).backward()
        optimizer.step()

    return step


def guessing(*args: Any, **options: Any) -> Step:
    """Ours where no gradient can be read, as in a step that is compiled or captured whole."""
    step = ours(*args, **options)

    def hidden(loss: Tensor, values: Tensor, measured: Any = None, index: Any = None) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loss, values = _OneNode.apply(loss, values)
            step(loss, values, measured, index)

    return hidden


class _OneNode(torch.autograd.Function):
    """Autograd sees of a compiled graph only this: one node with both as its outputs."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        return loss.clone(), values.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        return gradients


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


def compare(
    name: str, setting: Setting, seeds: int, peers: bool, own: Any
) -> dict[str, list[Score]]:
    """Tune each peer on a seed of its own. Then run all methods on the other seeds."""
    torch.set_num_threads(1)
    if name == QUICK_TASK:
        setting = setting._replace(length=max(setting.length, 0.4))
    task, factors = TASKS[name], FACTORS if setting.length == 1 else (1.0,)
    rules = {rule: (method, task.ascent) for rule, method in COOPER.items()}
    rules[task.usual] = (USUAL[task.usual], task.usual_step)
    runs = {"ours": [run(name, own, seed, setting) for seed in range(seeds)]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Cooper's use of sparse tensors
        for rule, (method, middle) in rules.items() if peers else ():
            steps = [factor * middle for factor in factors]
            tuning = {s: run(name, partial(method, s), TUNING_SEED, setting) for s in steps}
            step = min(steps, key=lambda s, tuning=tuning: rank(name, tuning[s]))  # type: ignore[misc]
            tuned = partial(method, step)
            runs[f"{rule}, {step:.1g}"] = [run(name, tuned, seed, setting) for seed in range(seeds)]
    return runs


def mean_score(scores: Sequence[Score]) -> Score:
    return Score(*map(statistics.fmean, zip(*scores, strict=True)))


def cell(scores: Sequence[Score]) -> str:
    mean = mean_score(scores)
    sd = torch.tensor([score.objective for score in scores]).std(correction=int(len(scores) > 1))
    return f"{mean.objective:.4g} ± {sd:.2g}, {mean.violation:.1%}"


def row(name: str, runs: dict[str, list[Score]]) -> list[str]:
    label = f"{name}{'*' if name in SET_ASIDE else ''} ({TASKS[name].objective})"
    peers = [key for key in runs if key != "ours"]
    peer = min(peers, key=lambda key: rank(name, mean_score(runs[key])), default=None)
    if peer is None:
        return [label, cell(runs["ours"]), "", "", ""]
    sign = 1 if TASKS[name].maximize else -1
    pairs = zip(runs["ours"], runs[peer], strict=True)
    lead, sd = harness.mean_and_sd([sign * (a.objective - b.objective) for a, b in pairs])
    size, error = (
        abs(mean_score(runs[peer]).objective),
        sd / len(runs[peer]) ** 0.5,
    )
    verdict = "tie" if abs(lead) <= 2 * error else f"{lead / size:+.1%}"
    return [label, cell(runs["ours"]), peer, cell(runs[peer]), verdict]


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    fashion.add_data_flag(flags)
    flags.add_argument("--adult", type=Path, required=True, metavar="DIR", help=adult.__doc__)
    flags.add_argument("--only", choices=list(TASKS), nargs="+", default=list(TASKS))
    flags.add_argument("--no-peers", action="store_true", help="run ours alone")
    flags.add_argument("--guess", action="store_true", help="hide the gradients from ours")
    flags.add_argument("--workers", type=int, default=2, metavar="N", help="processes")
    args = harness.start(flags, argv)
    setting = Setting(args.adult, args.data, 0.0 if args.quick else 1.0)
    own, seeds = guessing if args.guess else ours, 1 if args.quick else 5
    work = partial(compare, setting=setting, seeds=seeds, peers=not args.no_peers, own=own)
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        found = map(work, args.only) if args.quick else pool.map(work, args.only)
        results = dict(zip(args.only, found, strict=True))
    header = ("task (* set aside)", "ours", "best peer, step", "its result", "our lead")
    harness.print_table(header, [row(name, runs) for name, runs in results.items()])
    harness.save(args, "multipliers", {"tasks": results})


if __name__ == "__main__":
    main()
