"""The optimizer's part of speed.py: what a step costs beside SGD's."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from baselines.cooper_step import cooper_step
from common import harness
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot

from hibsa_torch import HiBSA, RobustLoss, prox
from hibsa_torch.mnist import domain_of, reference_network

Job = Callable[[], Any]


def training_jobs(device: str, compiled: bool) -> dict[str, Job]:
    inputs, labels = torch.rand(128, 784, device=device), torch.randint(10, (128,), device=device)
    groups = domain_of(labels)
    averaging = one_hot(groups).T / one_hot(groups).sum(0)[:, None]

    def losses(model: nn.Module) -> Tensor:
        return cross_entropy(model(inputs), labels, reduction="none")

    def loop(optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor]) -> Job:
        def job() -> None:
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()

        return job

    def sgd(foreach: bool) -> Job:
        model = reference_network().to(device)
        return loop(
            torch.optim.SGD(model.parameters(), 0.01, foreach=foreach),
            lambda: cross_entropy(model(inputs), labels),
        )

    def with_tensor() -> Job:
        model, y = (
            reference_network().to(device),
            torch.full((2,), 0.5, device=device, requires_grad=True),
        )
        optimizer = HiBSA(model.parameters(), [y], max_prox=prox.Simplex())
        return loop(optimizer, lambda: y @ (averaging @ losses(model)))

    def with_loss(
        wrap: Callable[[Any], Any] = lambda f: f, floor: float = 0.0, **options: Any
    ) -> Job:
        model, robust = reference_network().to(device), RobustLoss(2, floor=floor).to(device)
        optimizer = HiBSA(model.parameters(), robust, **options)
        return loop(optimizer, wrap(lambda: robust(losses(model), groups)))

    def with_cooper() -> Job:
        model = reference_network()

        def evaluate() -> tuple[Tensor, Tensor]:
            means = averaging @ losses(model)
            return means[0], means[1:] - means[0]

        return partial(cooper_step(torch.optim.SGD(model.parameters(), 0.01), 1, 0.01), evaluate)

    jobs = {
        "SGD": sgd(False),
        "SGD, foreach as on a GPU": sgd(True),
        "step(), y as a tensor": with_tensor(),
        "RobustLoss": with_loss(rho=0.01),
    }
    jobs["RobustLoss, auto"] = with_loss(floor=0.5, rho="auto")
    jobs["RobustLoss, capturable"] = with_loss(rho=0.01, capturable=True)
    if device == "cpu":
        jobs["Cooper"] = with_cooper()
    if compiled:
        jobs["RobustLoss, compiled"] = with_loss(torch.compile, rho=0.01)
    return jobs


def resnet18_jobs(device: str, quick: bool) -> dict[str, Job]:
    """Whole steps on 16 images of 64 pixels a side."""
    from torchvision.models import resnet18

    inputs = torch.rand(2 if quick else 16, 3, 64, 64, device=device)
    labels, model = torch.arange(len(inputs), device=device) % 10, resnet18().to(device)
    robust = RobustLoss(2, floor=0.5)

    def job(optimizer: torch.optim.Optimizer, reduce: Callable[[Tensor], Tensor]) -> None:
        optimizer.zero_grad()
        reduce(cross_entropy(model(inputs), labels, reduction="none")).backward()
        optimizer.step()

    hibsa = HiBSA(model.parameters(), robust, 1e-4, "auto")
    return {
        "SGD": partial(job, torch.optim.SGD(model.parameters(), 1e-4), torch.mean),
        "RobustLoss, auto": partial(job, hibsa, lambda losses: robust(losses, labels % 2)),
    }


def resnet_jobs(device: str, quick: bool) -> dict[str, Job]:
    from torchvision.models import resnet50

    params = list((reference_network() if quick else resnet50()).to(device).parameters())
    y = torch.full((2,), 0.5, device=device)
    for param in (*params, y):
        param.grad = torch.full_like(param, 1e-3)
    kinds: dict[str, Any] = {
        "for-loop": {"foreach": False},
        "foreach": {"foreach": True},
        "fused": {"fused": True},
    }
    jobs: dict[str, Job] = {
        f"SGD, {k}": torch.optim.SGD(params, 0.01, **o).step for k, o in kinds.items()
    }
    return jobs | {"HiBSA": HiBSA(params, [y], max_prox=prox.Simplex()).step}


def size_jobs(device: str, sizes: list[int]) -> dict[str, Job]:
    """Steps with n / 10 groups on 1,024 samples, and projections of n entries."""

    def robust_step(groups: int) -> Job:
        losses = torch.rand(1024, device=device, requires_grad=True)
        ids, robust = torch.randint(groups, (1024,), device=device), RobustLoss(groups).to(device)
        return partial(
            HiBSA([losses], robust, lr=0.0, rho=0.01 / groups).step, lambda: robust(losses, ids)
        )

    jobs = {f"step, {n // 10:,} groups": robust_step(n // 10) for n in sizes}
    return jobs | {
        f"simplex, {n:,} entries": partial(prox.Simplex(), torch.randn(n, device=device))
        for n in sizes
    }


def measure(
    title: str, jobs: dict[str, Job], device: str, rounds: int, repeats: int
) -> dict[str, Any]:
    """Time the jobs in turns. Ratios are over the fastest SGD, or else the job before."""
    warm_up = {name: harness.timed(job)[1] for name, job in jobs.items()}
    seconds = harness.interleaved(jobs, rounds, repeats)
    medians = {name: statistics.median(values) for name, values in seconds.items()}
    baseline = min(
        (name for name in jobs if name.startswith("SGD")), key=medians.__getitem__, default=None
    )
    found: dict[str, Any] = {}
    previous = ""
    for name, job in jobs.items():
        over = baseline or (previous if previous.split(",")[0] == name.split(",")[0] else name)
        found[name] = {
            "ms": 1e3 * medians[name],
            "ratio": harness.ratio(seconds[name], seconds[over]),
            "ops": None if "compiled" in name else harness.ops_in(job, 7 * repeats),
            "peak_mb": harness.peak_bytes(job, device) / 1e6,
            "first_call_s": warm_up[name],
        }
        previous = name
    harness.print_table(
        (title, "ms", "ratio (quartiles)", "tensor ops", "peak MB", "first call s"),
        (
            (
                name,
                row["ms"],
                "{1:.2f} ({0:.2f} to {2:.2f})".format(*row["ratio"]),
                *list(row.values())[2:],
            )
            for name, row in found.items()
        ),
    )
    return found
