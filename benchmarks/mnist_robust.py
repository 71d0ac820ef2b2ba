"""Figure 2: robust learning over two MNIST domains, with the full batch and with minibatches."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from common import harness
from common.group_training import Grouped, Recipe, train, trained
from torch import Tensor, nn
from tqdm import tqdm

from hibsa_torch import prox
from hibsa_torch.mnist import domain_of, load_mnist, two_domains
from hibsa_torch.mnist.domains import TRAIN_SIZES, domain_subset

LEARNED = ("HiBSA", "multi-step GDA", "GroupDRO")
METHODS = (*LEARNED, "multitask", "pooled")
TUNING_SEED = 100


def candidates(method: str) -> list[dict[str, float]]:
    """Return six settings, so that every method gets the same tuning effort."""
    if method in LEARNED:
        return [{"lr": lr, "weight_step": s} for lr, s in product((0.15, 0.3), (1e-3, 1e-2, 1e-1))]
    return [{"lr": lr} for lr in (0.075, 0.1, 0.15, 0.2, 0.3, 0.45)]


def tune(method: str, recipe: Recipe, data: Grouped, validation: Grouped) -> dict[str, float]:
    def score(options: dict[str, float]) -> float:
        model = trained(method, options, recipe, data, TUNING_SEED)
        return validation.accuracies(model).min().item()

    return max(tqdm(candidates(method), desc=f"tuning {method}", leave=False), key=score)


def progress(model: nn.Module, weights: Tensor, data: Grouped) -> tuple[float, float]:
    """Return the worst domain's training loss and the gap (16) of the min-max problem."""
    losses = data.losses(model)
    residuals = [*torch.autograd.grad(weights @ losses, list(model.parameters()))]
    residuals.append(weights - prox.Simplex()(weights + losses.detach()))
    return losses.max().item(), torch.cat([r.flatten() for r in residuals]).norm().item()


def run(
    method: str, options: dict[str, float], recipe: Recipe, data: Grouped, test: Grouped, seed: int
) -> dict[str, Any]:
    curve = []
    for step, (model, weights) in enumerate(train(method, options, recipe, data, seed), start=1):
        if step % max(recipe.steps // 20, 1) == 0:
            curve.append((step, *progress(model, weights, data)))
    return {
        "train": data.accuracies(model).min().item(),
        "test": test.accuracies(model).min().item(),
        "weights": weights.tolist(),
        "curve": curve,
    }


def draw(forms: dict[str, Any], title: str) -> Any:
    figure, axes = harness.panels(2, 3)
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


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--data", type=Path, metavar="DIR", help="IDX files (default: download)")
    args = harness.start(flags, argv)
    full = load_mnist(args.data, sample=args.quick and args.data is None)
    print(f"Data: {full.source}")
    # Validate on training images that the domains leave unused; the sample has none to spare.
    used = domain_subset(full.train, (600, 3000) if full.is_sample else TRAIN_SIZES)
    data, validation, test = (
        Grouped.of(split, domain_of)
        for split in (full.train[used], full.train[~used], two_domains(full).test)
    )
    momentum_sgd = partial(torch.optim.SGD, momentum=0.9)
    recipes = {
        "full batch": Recipe(torch.optim.SGD, 3 if args.quick else 500, None),
        "minibatches": Recipe(momentum_sgd, 5 if args.quick else 3000, 64, cosine=True),
    }
    seeds = range(1 if args.quick else 5)
    forms: dict[str, Any] = {form: {} for form in recipes}
    for (form, recipe), method in tqdm(list(product(recipes.items(), METHODS)), desc="methods"):
        # Like the paper, the full-batch form is not tuned.
        untuned = {"lr": 1.0, "weight_step": 0.1}
        options = tune(method, recipe, data, validation) if recipe.per_group else untuned
        runs = [run(method, options, recipe, data, test, seed) for seed in seeds]
        forms[form][method] = {"options": options, "runs": runs}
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
    title = "Two domains of " + ("the bundled MNIST sample" if full.is_sample else "MNIST")
    results = {"is_sample": full.is_sample, "forms": forms}
    harness.save(args, "mnist_robust", results, mnist_robust=draw(forms, title))


if __name__ == "__main__":
    main()
