"""What `hibsa mnist` reports: a summary for JSON, the same as text, and a plot."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._plotting import pyplot
from .data import Dataset
from .domains import NAMES, domain_accuracies, domain_of
from .training import Training


def summarize(training: Training, data: Dataset) -> dict[str, Any]:
    last = training.history[-1]
    train_accuracy = domain_accuracies(training.model, training.train)
    return {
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
    lines = [
        f"Data: {summary['data']}",
        "domain      train images  test images  train accuracy  test accuracy  weight",
    ]
    columns = (
        "domains",
        "train_images",
        "test_images",
        "train_accuracy",
        "test_accuracy",
        "weights",
    )
    for row in zip(*(summary[column] for column in columns), strict=True):
        lines.append("{:10}  {:12,}  {:11,}  {:14.4f}  {:13.4f}  {:6.3f}".format(*row))
    on_sample = " (on the sample)" if summary["is_sample"] else ""
    lines.append(
        f"Worst-domain test accuracy: {summary['worst_domain_test_accuracy']:.4f}{on_sample}"
    )
    lines.append(f"Stationarity gap: {summary['stationarity_gap']:.2e}")
    return "\n".join(lines)


def check_plot_format(path: Path) -> None:
    try:
        formats = pyplot().matplotlib.backend_bases.FigureCanvasBase.get_supported_filetypes()
    except ImportError as error:
        raise ValueError(f"--plot: {error}") from error
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"--plot {path} must end in an image format such as .png, .pdf or .svg")


def plot(summary: dict[str, Any], path: Path) -> None:
    plt = pyplot()
    figure, (accuracy, weights, gap) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    history = summary["history"]
    steps = [row["step"] for row in history]
    accuracy.plot(steps, [row["test_accuracy"] for row in history], ".-", label=NAMES)
    weights.plot(steps, [row["weights"] for row in history], ".-")
    gap.semilogy(steps, [row["stationarity_gap"] for row in history], ".-", color="black")
    accuracy.set(xlabel="step", ylabel="test accuracy")
    weights.set(xlabel="step", ylabel="learned weight", ylim=(0, 1))
    gap.set(xlabel="step", ylabel="stationarity gap")
    accuracy.legend()
    figure.suptitle(
        "HiBSA on " + ("the bundled MNIST sample" if summary["is_sample"] else summary["data"])
    )
    figure.savefig(path, dpi=120)
    plt.close(figure)
