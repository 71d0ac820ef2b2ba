"""What `hibsa mnist` reports: a summary for JSON, the same as text, and a plot."""

import io
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._plotting import pyplot
from . import files
from .data import Dataset
from .domains import NAMES, domain_accuracies, domain_of
from .training import Training

WIDTH, HEIGHT, DPI = 12, 3.6, 120


def summarize(training: Training, data: Dataset) -> dict[str, Any]:
    last = training.history[-1]
    train_accuracy = domain_accuracies(training.model, training.train)
    return {
        "dataset": data.name,
        "data": data.source,
        "is_sample": data.is_sample,
        "settings": asdict(training.settings),
        "domains": list(NAMES),
        "train_images": domain_of(data.train.labels).bincount().tolist(),
        "test_images": domain_of(data.test.labels).bincount().tolist(),
        "train_accuracy": train_accuracy,
        "test_accuracy": last["test_accuracy"],
        "worst_domain_train_accuracy": min(train_accuracy),
        "worst_domain_test_accuracy": min(last["test_accuracy"]),
        "weights": last["weights"],
        "stationarity_gap": last["stationarity_gap"],
        "history": training.history,
    }


def as_text(summary: dict[str, Any]) -> str:
    origin = "" if summary["is_sample"] else f"{summary['dataset']}, from "
    lines = [
        f"Data: {origin}{summary['data']}",
        "domain      train images  test images  train accuracy  test accuracy  weight",
    ]
    by_split = [f"{split}_{what}" for what in ("images", "accuracy") for split in ("train", "test")]
    columns = ("domains", *by_split, "weights")
    for row in zip(*(summary[column] for column in columns), strict=True):
        lines.append("{:10}  {:12,}  {:11,}  {:14.4f}  {:13.4f}  {:6.3f}".format(*row))
    on_sample = " (on the sample)" if summary["is_sample"] else ""
    worst = summary["worst_domain_test_accuracy"]
    lines.append(f"Worst-domain test accuracy: {worst:.4f}{on_sample}")
    lines.append(f"Stationarity gap: {summary['stationarity_gap']:.2e}")
    return "\n".join(lines)


def is_summary(path: Path) -> bool:
    return "worst_domain_test_accuracy" in files.json_object(path)


def is_plot(path: Path) -> bool:
    """Know our plot by its size, in pixels or in points, since not all formats have metadata."""
    try:
        return pyplot().imread(path).shape[:2] == (round(HEIGHT * DPI), WIDTH * DPI)
    except (OSError, SyntaxError):
        size = rf"{WIDTH * 72}\D.{{0,20}}{HEIGHT * 72:g}"
        return bool(re.search(size.encode(), path.read_bytes()))


def check_plot_format(path: Path) -> None:
    """Draw a figure now, since some formats need other programs."""
    try:
        _figure("trial").savefig(io.BytesIO(), format=path.suffix[1:])
    except Exception as error:  # each backend raises its own kind
        raise ValueError(f"--plot {path} is no image format that works here: {error}") from error


def _figure(title: str) -> Any:
    # Not pyplot's figure, which may need a screen.
    figure = pyplot().Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure


def plot(summary: dict[str, Any], path: Path) -> None:
    figure = _figure(f"HiBSA on {summary['dataset']}")
    accuracy, weights, gap = figure.subplots(1, 3)
    history = summary["history"]
    steps = [row["step"] for row in history]
    accuracy.plot(steps, [row["test_accuracy"] for row in history], ".-", label=NAMES)
    weights.plot(steps, [row["weights"] for row in history], ".-")
    gap.semilogy(steps, [row["stationarity_gap"] for row in history], ".-", color="black")
    accuracy.set(xlabel="step", ylabel="test accuracy")
    weights.set(xlabel="step", ylabel="learned weight", ylim=(0, 1))
    gap.set(xlabel="step", ylabel="stationarity gap")
    accuracy.legend()
    for axis in (accuracy, weights, gap):
        axis.xaxis.get_major_locator().set_params(integer=True)
    with files.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=DPI)
