"""What every benchmark shares: its flags, its output files and its tables."""

import argparse
import json
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch.utils._python_dispatch import TorchDispatchMode

os.environ["MPLBACKEND"] = "Agg"


class _Flags(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, got {text!r}")
    return int(text)


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = _Flags(description=description)
    flags.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="output folder"
    )
    flags.add_argument("--quick", action="store_true", help="a small run")
    flags.add_argument("--threads", type=positive, default=1, help="torch threads (default: 1)")
    return flags


def start(flags: argparse.ArgumentParser, argv: Sequence[str] | None) -> argparse.Namespace:
    args = flags.parse_args(argv)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        flags.error(f"--out {args.out} is no folder that can be written: {error.strerror}")
    torch.set_num_threads(args.threads)
    return args


def save(args: argparse.Namespace, name: str, results: dict[str, Any], **figures: Any) -> None:
    """Write name.json, and one PNG for each figure under its keyword."""
    import matplotlib.pyplot as plt

    machine = {
        "processor": platform.machine(),
        "cores": os.cpu_count(),
        "threads": args.threads,
        "torch": torch.__version__,
    }
    content = {"quick": args.quick, "machine": machine, **results}
    (args.out / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")
    for stem, figure in figures.items():
        figure.savefig(args.out / f"{stem}.png", dpi=110)
        plt.close(figure)
    print(f"Wrote {name}.json and {len(figures)} figure(s) to {args.out}")


def panels(rows: int, columns: int) -> tuple[Any, list[Any]]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        rows, columns, figsize=(5.2 * columns, 3.9 * rows), layout="constrained", squeeze=False
    )
    for axis in axes.flat:
        axis.grid(alpha=0.25)
    return figure, list(axes.flat)


def print_table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Print in Markdown, ready for the docs."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in row) + " |")
    print(flush=True)


def mean_and_sd(values: Sequence[float]) -> tuple[float, float]:
    return statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else 0.0


def spread(values: Sequence[float], digits: int = 3) -> str:
    mean, sd = mean_and_sd(values)
    return f"{mean:.{digits}f} ± {sd:.{digits}f}"


def timed(work: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = work(*args, **kwargs)
    return result, time.perf_counter() - began


def interleaved(
    jobs: dict[str, Callable[[], Any]], rounds: int, repeats: int = 1
) -> dict[str, list[float]]:
    """Return each job's seconds for a call in each round. Taking turns spreads drift over all."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for round_ in range(rounds + 1):
        for name, job in jobs.items():
            _wait_for_device()
            began = time.perf_counter()
            for _ in range(repeats):
                job()
            _wait_for_device()
            if round_:  # the first round warms up
                seconds[name].append((time.perf_counter() - began) / repeats)
    return seconds


def ratio(seconds: Sequence[float], baseline: Sequence[float]) -> list[float]:
    """Return the quartiles of the round-by-round ratios."""
    ratios = torch.tensor(seconds) / torch.tensor(baseline)
    return ratios.quantile(torch.tensor([0.25, 0.5, 0.75])).tolist()


class _OpCounter(TorchDispatchMode):
    """Counts the tensor ops that reach a kernel, which is what a GPU pays a launch for."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += op.namespace == "aten" and not op.is_view
        return op(*args, **(kwargs or {}))


def ops_in(job: Callable[[], Any], calls: int) -> float:
    """Return the mean over several calls, since some work is not done in every step."""
    with _OpCounter() as counter:
        for _ in range(calls):
            job()
    return counter.count / calls


def peak_bytes(job: Callable[[], Any], device: str = "cpu") -> int:
    """Return the most tensor memory that the job holds at once, beyond what was there."""
    if device.startswith("cuda"):
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        return torch.cuda.max_memory_allocated(device) - before
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        job()
    assert profile.kineto_results is not None
    events: list[Any] = [e for e in profile.kineto_results.events() if e.name() == "[memory]"]
    return max(
        accumulate((e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())), initial=0)
    )


def _wait_for_device() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
