"""What HiBSA costs beside SGD, and its solver beside SLSQP and BSUM-LSE. Use an idle machine."""

from collections.abc import Sequence
from typing import Any

import torch
from common import harness
from parts import speed_solvers
from parts.speed_training import measure, resnet18_jobs, resnet_jobs, size_jobs, training_jobs


def main(argv: Sequence[str] | None = None) -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--device", default="cpu", help="torch device (default: cpu)")
    flags.add_argument(
        "--compile", action="store_true", help="also time the compiled model and loss"
    )
    flags.add_argument("--only", choices=("training", "solvers"), help="run one of the two parts")
    args = harness.start(flags, argv)
    torch.manual_seed(0)
    device, quick = args.device, args.quick
    results: dict[str, Any] = {"device": device}
    if args.only != "solvers":
        sections = {
            "whole training step": (training_jobs(device, args.compile), 100, 30),
            "whole step on ResNet-18": (resnet18_jobs(device, quick), 48, 1),
            "step() on ResNet-50": (resnet_jobs(device, quick), 60, 3),
            "many groups": (size_jobs(device, [10**3, 10**4] if quick else [10**5, 10**6]), 15, 2),
        }
        for title, (jobs, rounds, repeats) in sections.items():
            results[title] = measure(title, jobs, device, *((2, 1) if quick else (rounds, repeats)))
    if args.only != "training":
        results |= speed_solvers.measure(device, quick)
    harness.save(args, "speed", results)


if __name__ == "__main__":
    main()
