"""Group weights on a text mixture, on tasks in many units, and on models that memorise."""

import statistics
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from common import harness
from tasks import fashion
from tasks.mixtures import memorising, text, units

from hibsa_torch import refit_head

TUNING_SEED, VALIDATION_INPUTS, TEST_INPUTS = 100, 1000, 1001
Scores = dict[str, list[float]]


def tuned(rates: Sequence[float], cost: Callable[[float], float], args: Any) -> float:
    return rates[0] if args.quick or not rates[1:] else min(rates, key=cost)


def text_mixture(args: Any) -> dict[str, Scores]:
    splits, steps = text.splits(args.quick), 2 if args.quick else text.STEPS
    data = splits["train"]
    found: dict[str, Scores] = {}
    experts = [text.specialist(data, steps, domain) for domain in range(text.DOMAINS)]
    best = {
        split: torch.stack(
            [text.domain_losses(m, splits[split][k, None])[0] for k, m in enumerate(experts)]
        )
        for split in splits
    }
    balanced = {seed: text.balanced(data, steps, seed) for seed in (TUNING_SEED, *args.seeds)}

    @cache  # it is the same run for both scores
    def doremi(rate: float, seed: int) -> Any:
        return text.doremi(data, steps, seed, balanced[seed], rate)

    for score, is_regret in (("worst loss", False), ("worst regret", True)):
        reference = best["train"] if is_regret else None

        def worst(model: Any, split: str, is_regret: bool = is_regret) -> float:
            return (text.domain_losses(model, splits[split]) - is_regret * best[split]).max().item()

        methods: dict[str, tuple[Sequence[float], Callable[[float, int], Any]]] = {
            "balanced": ([0], lambda _, seed: balanced[seed]),
            "DoReMi": ([0.01, 0.1, 1], doremi),
            "GroupDRO": ([0.03, 0.1, 0.3, 1], partial(text.group_dro, data, steps, reference)),
            "ours": ([0], partial(text.ours, data, steps, reference)),
        }
        found[score] = {}
        for name, (rates, run) in methods.items():
            rate = tuned(rates, lambda r, run=run: worst(run(r, TUNING_SEED), "validation"), args)  # type: ignore[misc]
            found[score][_label(name, rate)] = [worst(run(rate, s), "test") for s in args.seeds]
    return found


def many_units(args: Any) -> dict[str, Scores]:
    steps, found = 300 if args.quick else units.STEPS, {}
    for method in ("sum", "ours", "sum by hand", "GroupDRO by hand", "ours by hand", "ours, start"):
        rates = [0.003, 0.01, 0.03, 0.1] if "GroupDRO" in method else [0]
        run = partial(units.worst_excess, method, steps)
        rate = tuned(rates, partial(run, TUNING_SEED, VALIDATION_INPUTS), args)
        found[_label(method, rate)] = [run(seed, TEST_INPUTS, rate) for seed in args.seeds]
    return {"worst head's excess error, %": found}


def memorised(args: Any) -> dict[str, Scores]:
    steps, found = 2 if args.quick else memorising.STEPS, {}
    tasks = {"two-colour digits": (memorising.colours(args.mnist, 20 if args.quick else 1), True)}
    if not args.quick:
        tasks["shoes on textures"] = memorising.textures(args.data), False
    for name, (task, wide) in tasks.items():

        def worst(model: Any, data: Any) -> float:
            return 100 * data.accuracies(model).min().item()

        models = {}
        for method in ("pooled", "reweighted", "GroupDRO, size-adjusted", "RobustLoss"):
            run = partial(memorising.trained, task, wide, method, steps)
            rates = [0, 1, 3, 5] if "GroupDRO" in method else [0]

            def cost(rate: float, run: Any = run, task: Any = task) -> float:
                return -worst(run(TUNING_SEED, rate), task.validation)

            rate = tuned(rates, cost, args)
            models[_label(method, rate)] = [run(seed, rate) for seed in args.seeds]
        draws = [memorising.redrawn(task, seed) for seed in args.seeds]
        for method in ("DFR", "refit_head"):
            pairs = zip(models["pooled"], draws, strict=True)
            models[method] = [memorising.refitted(m, method, draw.validation) for m, draw in pairs]
        found[f"{name}, worst accuracy"] = {
            method: [worst(m, draw.test) for m, draw in zip(trained, draws, strict=True)]
            for method, trained in models.items()
        }
    return found


def refit_time(args: Any) -> dict[str, Scores]:
    rows, width = (200, 8) if args.quick else (10_000, 2048)
    torch.manual_seed(0)
    causes, found = torch.randn(rows, 128), {}
    features = (causes @ torch.randn(128, width) / 11 + torch.randn(rows, width) / 2).relu()
    for classes in (2, 10) if args.quick else (2, 10, 100):
        labels = (causes[:, :classes] + torch.randn(rows, classes) / 2).argmax(1)
        head = torch.nn.Linear(width, classes)
        found[f"{classes} classes"] = [harness.timed(refit_head, head, features, labels, labels)[1]]
    return {f"seconds to refit on {rows:,} rows of {width:,} features": found}


def _label(method: str, rate: float) -> str:
    return f"{method} ({rate:g})" if rate else method


PARTS = {"text": text_mixture, "units": many_units, "memorising": memorised, "time": refit_time}


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    fashion.add_data_flag(flags)
    flags.add_argument("--mnist", type=Path, metavar="DIR", help="default: as for `hibsa mnist`")
    flags.add_argument("--only", choices=list(PARTS), nargs="+")
    args = harness.start(flags, argv)
    args.seeds, results = range(1 if args.quick else 5), {}
    for part in args.only or PARTS:
        for title, scores in PARTS[part](args).items():
            results[title] = scores
            digits = 3 if max(map(statistics.fmean, scores.values())) < 5 else 1
            harness.print_table(
                ("", title), ((k, harness.spread(v, digits)) for k, v in scores.items())
            )
    harness.save(args, "mixtures", results)


if __name__ == "__main__":
    main()
