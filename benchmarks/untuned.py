"""rho="auto" with one setting for all tasks, beside baselines that get their best step for each."""

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from baselines.duals import LIBRARIES
from baselines.group_weights import GroupDRO
from common import harness
from common.group_training import Grouped
from tasks import adult, group_tasks
from tasks.constraints.classifiers import GAP_BOUND, loss_and_gaps
from tasks.group_tasks import BATCH, LR, Task
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hibsa_torch import ConstrainedLoss, GroupBalancedSampler, HiBSA, RobustLoss

TUNING_SEEDS = (100, 101)
CHECKPOINTS, CHECKPOINT_EVERY = 5, 50
# The last two are the sampler with and without spare_tiny.
ORDERS = ("shuffled", "balanced", "repeating")
# Ours has no step. Its entries are the factors on the losses or on the constraint.
UNITS = {"auto": 1.0, "auto, unit 0.01": 0.01, "auto, unit 100": 100.0}
GROUP_STEPS = {"pooled": [0.0], "reweighted": [0.0], "GroupDRO": [3e-4, 1e-3, 3e-3, 1e-2, 0.1]}
GROUP_STEPS |= {name: [1e-3, 1e-2, 0.1] for name in LIBRARIES}
DUAL_STEPS = [0.003, 0.01, 0.1, 1.0]

Step = Callable[[Callable[[], Any]], Any]


def batches(data: Grouped, order: str, steps: int, seed: int) -> Tensor:
    groups = torch.zeros_like(data.groups) if order == "shuffled" else data.groups
    spare = order != "repeating"
    sampler = GroupBalancedSampler(groups, BATCH, batches=steps, spare_tiny=spare, seed=seed)
    return torch.tensor(list(sampler))


def tasks_for(order: str, args: Any) -> dict[str, Task]:
    """Return all tasks, or for "repeating" those whose batches differ from the balanced ones."""

    def has_tiny_group(task: Task) -> bool:
        first, second = (batches(task.train, o, group_tasks.STEPS, 0) for o in ORDERS[1:])
        return not first.equal(second)

    tasks = group_tasks.all_tasks(args.adult, args.mnist)
    return {n: task for n, task in tasks.items() if order != "repeating" or has_tiny_group(task)}


def plain_step(optimizer: torch.optim.Optimizer, loss: Callable[..., Tensor]) -> Step:
    def step(evaluate: Callable[[], Any]) -> None:
        optimizer.zero_grad()
        loss(*evaluate()).backward()
        optimizer.step()

    return step


def group_step(method: str, rate: float, primal: Any, frequencies: Tensor) -> Step:
    """Return a step that takes a function for a batch's losses and groups."""
    size = len(frequencies)

    def means(losses: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        counts = groups.bincount(minlength=size)
        return torch.zeros(size).index_add(0, groups, losses) / counts.clamp(min=1), counts > 0

    def with_bounds(losses: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """The pooled loss, with no group above the mean of the groups."""
        values, present = means(losses, groups)
        return losses.mean(), (values - values[present].mean().detach()) * present

    if method in UNITS:
        robust = RobustLoss(size, floor=0.5)
        optimizer = HiBSA(primal, robust, rho="auto")
        return plain_step(optimizer, lambda losses, groups: robust(UNITS[method] * losses, groups))
    if method in LIBRARIES:
        step = LIBRARIES[method](primal, size, rate)
        return lambda evaluate: step(lambda: with_bounds(*evaluate()))
    if method == "GroupDRO":
        weigh = GroupDRO(size, rate)
        return plain_step(primal, lambda losses, groups: weigh(means(losses, groups)[0]))
    weights = 1 / (size * frequencies) if method == "reweighted" else torch.ones(size)
    return plain_step(primal, lambda losses, groups: (losses * weights[groups]).mean())


def train(
    task: Task, rows: Tensor, seed: int, make: Callable[[Any], Step], batch_loss: Any, score: Any
) -> list[float]:
    """Return the means of the scores over the last checkpoints."""
    torch.manual_seed(seed)
    model, scores = task.network(), []
    step = make(torch.optim.AdamW(model.parameters(), LR, fused=True))
    for left, batch in zip(range(len(rows) - 1, -1, -1), rows, strict=True):
        step(partial(batch_loss, model, task.train[batch]))
        if left % CHECKPOINT_EVERY == 0 and left < CHECKPOINTS * CHECKPOINT_EVERY:
            with torch.no_grad():
                scores.append(score(model))
    return torch.tensor(scores).mean(0).tolist()


def worst_group(
    task: Task, judge: Grouped, order: str, steps: int, method: str, rate: float, seed: int
) -> float:
    def losses(model: nn.Module, batch: Grouped) -> tuple[Tensor, Tensor]:
        return cross_entropy(model(batch.inputs), batch.labels, reduction="none"), batch.groups

    def score(model: nn.Module) -> list[float]:
        return [100 * judge.accuracies(model).nan_to_num(1).min().item()]

    rows = batches(task.train, order, steps, seed)
    groups = task.train.groups
    frequencies = groups[rows].flatten().bincount(minlength=int(groups.max()) + 1)
    make = partial(group_step, method, rate, frequencies=frequencies / rows.numel())
    return train(task, rows, seed, make, losses, score)[0]


def compare_groups(task: Task, order: str, args: Any) -> dict[str, Any]:
    found = {}
    for method, rates in (GROUP_STEPS | {name: [0.0] for name in UNITS}).items():
        tune = partial(worst_group, task, task.validation, order, args.steps, method)
        rate = rates[0]
        if rates[1:] and not args.quick:
            rate = max(rates, key=lambda r, tune=tune: sum(tune(r, s) for s in TUNING_SEEDS))  # type: ignore[misc]
        judge = task.validation if args.validation else task.test
        run = partial(worst_group, task, judge, order, args.steps, method, rate)
        found[method] = {"step": rate, "scores": [run(seed) for seed in args.seeds]}
    return found


def bounded_gap(task: Task, steps: int, method: str, rate: float, unit: float, seed: int) -> Any:
    def make(primal: torch.optim.Optimizer) -> Step:
        if method in LIBRARIES:
            return LIBRARIES[method](primal, 2, rate)
        if method == "unconstrained":
            return plain_step(primal, lambda loss, _: loss)
        lagrangian = ConstrainedLoss(2)
        return plain_step(HiBSA(primal, lagrangian, rho="auto"), lagrangian)

    def batch_loss(model: nn.Module, batch: Grouped) -> tuple[Tensor, Tensor]:
        loss, gaps = loss_and_gaps(model, batch)
        return loss, unit * (gaps - GAP_BOUND)

    def score(model: nn.Module) -> list[float]:
        loss, gaps = loss_and_gaps(model, task.train)
        return [gaps.max().item(), loss.item()]

    return train(task, batches(task.train, "shuffled", steps, seed), seed, make, batch_loss, score)


def compare_constraint(task: Task, args: Any) -> dict[str, Any]:
    """A peer's best step has the least training loss among those within 0.005 of the bound."""
    settings = {"unconstrained": 0.0, "auto": 0.0}
    for name in LIBRARIES:
        tried = {
            r: bounded_gap(task, args.steps, name, r, 1.0, TUNING_SEEDS[0]) for r in DUAL_STEPS
        }
        ranked = {r: (max(gap - GAP_BOUND, 0.005), loss) for r, (gap, loss) in tried.items()}
        settings[name] = min(ranked, key=ranked.__getitem__)
    return {
        f"{method}{f', step {rate:g}' if rate else ''}, unit {unit:g}": [
            bounded_gap(task, args.steps, method, rate, unit, seed) for seed in args.seeds
        ]
        for method, rate in settings.items()
        for unit in ([1.0] if method == "unconstrained" else UNITS.values())
    }


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--adult", type=Path, required=True, metavar="DIR", help=adult.__doc__)
    flags.add_argument("--mnist", type=Path, metavar="DIR", help="default: as for `hibsa mnist`")
    flags.add_argument("--validation", action="store_true", help="leave the test data alone")
    flags.add_argument("--only", choices=[*ORDERS, "constraint"], nargs="+")
    flags.add_argument("--seeds", type=int, default=5, metavar="N", help="runs of each method")
    args = harness.start(flags, argv)
    if not 1 <= args.seeds <= min(TUNING_SEEDS):
        flags.error(f"--seeds must be from 1 to {min(TUNING_SEEDS)}, got {args.seeds}")
    args.steps, args.seeds = (30, [0]) if args.quick else (group_tasks.STEPS, range(args.seeds))
    results: dict[str, Any] = {}
    for part in args.only or [*ORDERS, "constraint"]:
        if part == "constraint":
            task = group_tasks.adult_task(args.adult, lambda people: people.sex)
            results[part] = runs = compare_constraint(task, args)
            rows = [[n, *map(harness.spread, zip(*r, strict=True))] for n, r in runs.items()]
            harness.print_table(("Adult", f"training gap (bound {GAP_BOUND})", "loss"), rows)
            continue
        tasks = tasks_for(part, args)
        results[part] = {n: compare_groups(t, part, args) for n, t in tasks.items()}
        rows = [
            [method, *(_cell(found[method]) for found in results[part].values())]
            for method in [*GROUP_STEPS, *UNITS]
        ]
        leads = ["{:+.2f} (se {:.2f})".format(*lead(found)) for found in results[part].values()]
        harness.print_table((f"{part} batches", *tasks), [*rows, ["auto less the best", *leads]])
    harness.save(args, "untuned", results)


def _cell(found: dict[str, Any]) -> str:
    return harness.spread(found["scores"], 1) + (f" ({found['step']:g})" if found["step"] else "")


def lead(found: dict[str, Any]) -> tuple[float, float]:
    """Return our lead over the best baseline, and its standard error, from seed-by-seed pairs."""
    best = max((found[method]["scores"] for method in GROUP_STEPS), key=statistics.fmean)
    pairs = zip(found["auto"]["scores"], best, strict=True)
    mean, sd = harness.mean_and_sd([ours - theirs for ours, theirs in pairs])
    return mean, sd / len(best) ** 0.5


if __name__ == "__main__":
    main()
