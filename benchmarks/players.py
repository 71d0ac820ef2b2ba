"""Adversarial training beside a tuned PGD loop, and games beside their usual methods."""

import math
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch
from baselines.games import METHODS
from common import harness
from tasks import adult
from tasks.players import attacks, games

from hibsa_torch.mnist import load_mnist

TUNING_SEED, RATES = 100, (0.001, 0.003, 0.01, 0.03)
# Five seeds cannot resolve a point of robust accuracy.
ATTACK_SEEDS = 20


def adversarial(args: Any) -> dict[str, Any]:
    data, steps, found = load_mnist(args.mnist), 2 if args.quick else attacks.STEPS, {}
    cut = len(data.train) * 9 // 10
    train, validation, test = data.train[:cut], data.train[cut:][:1000], data.test[:1000]
    seeds = range(1 if args.quick else ATTACK_SEEDS)
    for norm in attacks.RADII:
        run = partial(attacks.trained, train, norm, steps)
        score = partial(attacks.robust_accuracy, norm=norm, steps=2 if args.quick else 40)
        shares = attacks.STEP_SHARES[: 1 if args.quick else None]
        tried = {share: score(run(share, TUNING_SEED), validation) for share in shares}
        best = max(tried, key=tried.__getitem__)
        jobs = {
            name: partial(attacks.trained, train, norm, 1 + steps // 30, share, 0)
            for name, share in (("PGD", best), ("ours", None))
        }
        seconds = harness.interleaved(jobs, 1 if args.quick else 41)  # type: ignore[arg-type]
        found[norm] = {
            "PGD's step, in radii": best,
            "PGD": harness.spread([score(run(best, seed), test) for seed in seeds], 1),
            "ours": harness.spread([score(run(None, seed), test) for seed in seeds], 1),
            "our time over PGD's": harness.ratio(seconds["ours"], seconds["PGD"])[1],
        }
    harness.print_table(
        ("robust accuracy", *found[norm]), ((k, *v.values()) for k, v in found.items())
    )
    return found


def score_of(task: str, method: str, rate: float, seed: int, args: Any) -> float:
    torch.manual_seed(seed)
    game = games.TASKS[task].start(games.Data(args.mnist, args.adult))
    METHODS[method](game, rate, 300 if args.quick else games.TASKS[task].rounds)
    with torch.no_grad():
        score = game.score()
    return math.inf if math.isnan(score) else score


def compared(task: str, method: str, args: Any) -> dict[str, Any]:
    """The grid runs on seeds of its own, and its best rate then on the others."""
    torch.set_num_threads(1)
    rates, seeds = (RATES[2:3], []) if args.quick else (RATES, [TUNING_SEED, TUNING_SEED + 1])
    tried = {rate: [score_of(task, method, rate, seed, args) for seed in seeds] for rate in rates}
    best = min(rates, key=lambda rate: sum(tried[rate]))
    succeeded = sum(s <= games.TASKS[task].enough for scores in tried.values() for s in scores)
    scores = [score_of(task, method, best, seed, args) for seed in args.seeds]
    return {"rate": best, "scores": scores, "succeeded": succeeded, "grid": list(tried.values())}


def two_players(args: Any) -> dict[str, Any]:
    pairs = [
        (t, m)
        for t in args.games
        for m in (["ours"] if args.quick and t != "bilinear game" else METHODS)
    ]
    found: dict[str, dict[str, Any]] = {task: {} for task in args.games}
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        work = partial(compared, args=args)
        results = (map if args.quick else pool.map)(work, *zip(*pairs, strict=True))
        for (task, method), result in zip(pairs, results, strict=True):
            found[task][method] = result
    rows = [
        [f"{task} ({games.TASKS[task].measure})"]
        + [f"{harness.spread(r['scores'], 2)}; {r['succeeded']}" for r in row.values()]
        for task, row in found.items()
    ]
    harness.print_table(("best result; successes of 8", *METHODS), rows)
    return found


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--mnist", type=Path, metavar="DIR", help="default: as for `hibsa mnist`")
    flags.add_argument("--adult", type=Path, required=True, metavar="DIR", help=adult.__doc__)
    flags.add_argument("--games", choices=list(games.TASKS), nargs="+", default=list(games.TASKS))
    parts = {"adversarial": adversarial, "games": two_players}
    flags.add_argument("--only", choices=list(parts))
    args = harness.start(flags, argv)
    args.seeds = range(1 if args.quick else 5)
    torch.manual_seed(0)
    harness.save(args, "players", {n: parts[n](args) for n in parts if args.only in (None, n)})


if __name__ == "__main__":
    main()
