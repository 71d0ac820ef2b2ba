"""Figure 2: robust learning over two MNIST domains, with the full batch and with minibatches."""

import argparse
import sys
import zlib
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from common import harness
from common.group_training import Grouped, Recipe, train
from common.saved_runs import SavedRuns
from torch import Tensor, nn

from hibsa_torch import prox
from hibsa_torch.mnist import Dataset, Split, files, load_mnist
from hibsa_torch.mnist.domains import TEST_SIZES, TRAIN_SIZES, domain_subset
from hibsa_torch.mnist.launch import pick_device

METHODS = {
    "hibsa": "HiBSA",
    "gda": "multi-step GDA",
    "groupdro": "GroupDRO",
    "multitask": "multitask",
    "pooled": "pooled",
    "auto": "HiBSA auto",
}
WITH_A_WEIGHT_STEP = ("HiBSA", "multi-step GDA", "GroupDRO")
FORMS = {"full": "full batch", "minibatch": "minibatches"}
# Like the paper, the full-batch form is never tuned.
UNTUNED = {
    "full batch": {"lr": 1.0, "weight_step": 0.1},
    "minibatches": {"lr": 0.3, "weight_step": 0.01},
}
TUNING_SEED = 100
SMALL_SIZES = (600, 3000)  # leaves images of the sample to validate on
STEP_OVERHEAD = 700  # a step's fixed cost in images, to estimate the time left


def candidates(method: str) -> list[dict[str, float]]:
    """Return six settings, so that every method gets the same tuning effort."""
    if method in WITH_A_WEIGHT_STEP:
        return [{"lr": lr, "weight_step": s} for lr, s in product((0.15, 0.3), (1e-3, 1e-2, 1e-1))]
    return [{"lr": lr} for lr in (0.075, 0.1, 0.15, 0.2, 0.3, 0.45)]


def progress(model: nn.Module, weights: Tensor, data: Grouped) -> tuple[float, float]:
    """Return the worst domain's training loss and the gap (16) of the min-max problem."""
    losses = data.losses(model)
    residuals = [*torch.autograd.grad(weights @ losses, list(model.parameters()))]
    residuals.append(weights - prox.Simplex()(weights + losses.detach()))
    return losses.max().item(), torch.cat([r.flatten() for r in residuals]).norm().item()


class Experiment:
    """The data and recipes that the flags ask for, and the runs that follow from them."""

    def __init__(self, args: argparse.Namespace, full: Dataset) -> None:
        device, small = pick_device(args.device), args.quick or full.is_sample
        sizes = args.train_sizes or (SMALL_SIZES if small else TRAIN_SIZES)
        data, validation = split_up(full.train, args.digits, sizes)
        test, _ = split_up(full.test, args.digits, args.test_sizes)
        momentum_sgd = partial(torch.optim.SGD, momentum=0.9)
        recipes = {
            "full": Recipe(torch.optim.SGD, args.steps or 500, None),
            "minibatch": Recipe(
                momentum_sgd, args.steps or (500 if args.quick else 3000), 64, True
            ),
        }
        self.recipes = {FORMS[f]: r for f, r in recipes.items() if args.form in (f, None)}
        self.methods = [METHODS[name] for name in dict.fromkeys(args.methods)]
        self.seeds = range(args.seeds or (1 if args.quick else 5))
        self.tuned = {"minibatches"} & set(() if args.quick or args.no_tuning else self.recipes)
        if self.tuned and len(validation.groups.unique()) < 2:
            raise ValueError(
                f"--train-sizes {sizes[0]} {sizes[1]} leaves a domain no image to tune on: "
                "lower it, or add --no-tuning"
            )
        parts = (data, validation, test)
        tensors = [tensor for part in parts for tensor in (part.inputs, part.labels, part.groups)]
        checksum = zlib.crc32(bytes(str([zlib.crc32(t.numpy().data) for t in tensors]), "ascii"))
        self.setting = f"data {checksum:08x} on {device.type}"
        self.data, self.validation, self.test = (part.to(device) for part in parts)

    def name(self, form: str, method: str, run: str) -> str:
        """Name a run by all that decides its result."""
        tuned = "tuned" if form in self.tuned else "untuned"
        return f"{method}, {form}, {self.recipes[form].steps} steps, {tuned}, {run}; {self.setting}"

    def costs(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for (form, recipe), method in product(self.recipes.items(), self.methods):
            images = 2 * recipe.per_group if recipe.per_group else len(self.data.labels)
            runs = [f"trying {options}" for options in candidates(method) if form in self.tuned]
            for run in (*runs, *(f"seed {seed}" for seed in self.seeds)):
                found[self.name(form, method, run)] = recipe.steps * (images + STEP_OVERHEAD)
        return found

    def results(self, form: str, method: str, saved: SavedRuns) -> dict[str, Any]:
        def run(label: str, options: dict[str, float], seed: int, test: Grouped) -> Any:
            work = partial(self._run, self.recipes[form], method, options, seed, test)
            return saved.result(self.name(form, method, label), work)

        def validated(options: dict[str, float]) -> float:
            return run(f"trying {options}", options, TUNING_SEED, self.validation)["test"]

        best = max(candidates(method), key=validated) if form in self.tuned else UNTUNED[form]
        options = {k: v for k, v in best.items() if k == "lr" or method in WITH_A_WEIGHT_STEP}
        runs = [run(f"seed {seed}", options, seed, self.test) for seed in self.seeds]
        return {"options": options, "runs": runs}

    def _run(
        self, recipe: Recipe, method: str, options: dict[str, float], seed: int, test: Grouped
    ) -> dict[str, Any]:
        curve, data = [], self.data
        for step, (model, weights) in enumerate(train(method, options, recipe, data, seed), 1):
            if step % max(recipe.steps // 20, 1) == 0:
                curve.append((step, *progress(model, weights, data)))
        return {
            "train": data.accuracies(model).min().item(),
            "test": test.accuracies(model).min().item(),
            "weights": weights.tolist(),
            "curve": curve,
        }


def split_up(split: Split, digits: Sequence[str], sizes: Sequence[int]) -> tuple[Grouped, Grouped]:
    """Return the two domains' images, and their digits' images that are left over."""
    table = torch.full((10,), -1)
    for domain, members in enumerate(digits):
        table[[int(digit) for digit in members]] = domain
        if not (table[split.labels] == domain).any():
            raise ValueError(f"the data have no image of the digits {members}")
    domains = table[split.labels]
    used = domain_subset(domains, sizes)
    left = ~used & (domains >= 0)
    return Grouped.of(split[used], table.__getitem__), Grouped.of(split[left], table.__getitem__)


def draw(forms: dict[str, Any], title: str) -> Any:
    figure, axes = harness.panels(len(forms), 3)
    for row, (form, methods) in enumerate(forms.items()):
        bars, loss, gap = axes[3 * row : 3 * row + 3]
        for shift, part in ((-0.12, "train"), (0.12, "test")):
            stats = [harness.mean_and_sd([r[part] for r in m["runs"]]) for m in methods.values()]
            means, sds = zip(*stats, strict=True)
            places = [index + shift for index in range(len(methods))]
            colour = "grey" if part == "train" else "black"
            bars.errorbar(places, means, sds, fmt="o", capsize=3, label=part, color=colour)
        bars.set_xticks(range(len(methods)), list(methods), fontsize=8)
        bars.set(title=form, ylabel="worst-domain accuracy (mean, sd)")
        for name, method in methods.items():
            curve = torch.tensor([r["curve"] for r in method["runs"]]).mean(0)
            loss.semilogy(curve[:, 0], curve[:, 1], label=name)
            gap.semilogy(curve[:, 0], curve[:, 2])
        loss.set(title=form, xlabel="iteration", ylabel="worst-domain training loss")
        gap.set(title=form, xlabel="iteration", ylabel="stationarity gap")
        bars.legend()
        loss.legend()
    figure.suptitle(title)
    return figure


def parser() -> argparse.ArgumentParser:
    flags = harness.parser(__doc__)
    add, sizes = flags.add_argument, partial(flags.add_argument, type=harness.positive, nargs=2)
    add("--data", type=Path, metavar="PATH", help="as for `hibsa mnist` (default: download)")
    add("--device", default="cpu", help="torch device (default: cpu)")
    add("--seeds", type=harness.positive, metavar="N", help="runs of each method (default: 5)")
    add("--steps", type=harness.positive, help="default: 500, and 3000 with minibatches")
    add("--form", choices=FORMS, help="run one form alone")
    papers = [name for name in METHODS if name != "auto"]
    add("--methods", nargs="+", type=str.lower, choices=METHODS, default=papers)
    add("--digits", nargs=2, default=("01234", "56789"), help="default: 01234 56789")
    sizes("--train-sizes", metavar="N", help="most images of each domain (default: 5000 25000)")
    sizes("--test-sizes", metavar="N", default=TEST_SIZES, help="default: 1000 5000")
    add("--no-tuning", action="store_true", help="take fixed steps for minibatches too")
    return flags


def is_result(path: Path) -> bool:
    return files.json_object(path).keys() >= {"forms", "machine"}


def main(argv: Sequence[str] | None = None) -> None:
    flags = parser()
    args = harness.start(flags, argv)
    every = "".join(args.digits)
    if not all(args.digits) or len(set(every) & set("0123456789")) < len(every):
        flags.error(f"--digits takes two sets with no digit twice, got {' '.join(args.digits)}")
    try:
        files.check_output("--out", args.out / "mnist_robust.json", is_result)
        has_result = (args.out / "mnist_robust.json").exists()
        files.check_output("--out", args.out / "mnist_robust.png", lambda _: has_result)
        full = load_mnist(args.data, sample=args.quick and args.data is None)
        experiment = Experiment(args, full)
        saved = SavedRuns(args.out / "mnist_robust_runs.json", experiment.costs())
    except (ValueError, OSError) as error:
        flags.error(str(error))
    print(f"Data: {full.source}")
    try:
        forms = {
            form: {method: experiment.results(form, method, saved) for method in experiment.methods}
            for form in experiment.recipes
        }
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the finished runs.", file=sys.stderr)
        sys.exit(130)
    harness.print_table(
        ("form", "method", "settings", "worst train", "worst test"),
        (
            (
                form,
                name,
                m["options"],
                *(harness.spread([r[p] for r in m["runs"]]) for p in ("train", "test")),
            )
            for form, methods in forms.items()
            for name, m in methods.items()
        ),
    )
    title = f"Digits {' and '.join(args.digits)} of {full.name}"
    results = {
        "is_sample": full.is_sample,
        "device": args.device,
        "digits": args.digits,
        "train_images": experiment.data.groups.bincount().tolist(),
        "test_images": experiment.test.groups.bincount().tolist(),
        "forms": forms,
    }
    harness.save(args, "mnist_robust", results, mnist_robust=draw(forms, title))


if __name__ == "__main__":
    main()
