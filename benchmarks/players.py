"""Adversarial training beside a tuned PGD loop, and two games beside their usual methods."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from common import harness
from tasks.players import attacks, games

from hibsa_torch.mnist import load_mnist

TUNING_SEED = 100


def adversarial(args: Any) -> dict[str, Any]:
    data, steps, found = load_mnist(args.mnist), 2 if args.quick else attacks.STEPS, {}
    cut = len(data.train) * 9 // 10
    train, validation, test = data.train[:cut], data.train[cut:][:1000], data.test[:1000]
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
            "PGD": harness.spread([score(run(best, seed), test) for seed in args.seeds], 1),
            "ours": harness.spread([score(run(None, seed), test) for seed in args.seeds], 1),
            "our time over PGD's": harness.ratio(seconds["ours"], seconds["PGD"])[1],
        }
    harness.print_table(
        ("robust accuracy", *found[norm]), ((k, *v.values()) for k, v in found.items())
    )
    return found


def two_games(args: Any) -> dict[str, Any]:
    found: dict[str, dict[str, str]] = {}
    tasks: dict[str, Callable[..., float]] = {
        "bilinear game: distance": games.bilinear,
        "domain adaptation: target error, %": games.adaptation,
    }
    for title, task in tasks.items():
        for method, settings in games.SETTINGS.items():
            run = partial(task, method, 3 if args.quick else games.STEPS)
            best = min(settings, key=lambda setting, run=run: run(setting, TUNING_SEED))  # type: ignore[misc]
            scores = [run(best, seed) for seed in args.seeds]
            found.setdefault(method, {})[title] = f"{harness.spread(scores, 2)} {best}"
    harness.print_table(("", *tasks), ((method, *row.values()) for method, row in found.items()))
    return found


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--mnist", type=Path, metavar="DIR", help="default: as for `hibsa mnist`")
    parts = {"adversarial": adversarial, "games": two_games}
    flags.add_argument("--only", choices=list(parts))
    args = harness.start(flags, argv)
    args.seeds = range(1 if args.quick else 5)
    torch.manual_seed(0)
    harness.save(args, "players", {n: parts[n](args) for n in parts if args.only in (None, n)})


if __name__ == "__main__":
    main()
