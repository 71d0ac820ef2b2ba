"""A picture of a run, from its reports."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ._plotting import pyplot

# Each loss's keys for y and for what y follows.
_PAIRS = (("weight", "loss"), ("multiplier", "value"))
MOST_NAMED = 10


def plot_reports(reports: Iterable[Mapping[str, Any]], steps: Sequence[float] | None = None) -> Any:
    """Draw the weights or multipliers over time, beside their losses or constraints.

    Args:
        reports: the results of a loss's `report()`, in order. Other keys are passed over, so a
            trainer's log will do.
        steps: when each was taken. The default is its "step", or else its place.

    Returns:
        The matplotlib figure. Its legend names the ten lines with the largest last weights.
    """
    reports = list(reports)
    if steps is not None and len(steps) != len(reports):
        raise ValueError(f"there are {len(reports)} reports and {len(steps)} steps")
    times = [r.get("step", place) for place, r in enumerate(reports)] if steps is None else steps
    latest = {key: value for report in reports for key, value in report.items()}
    rows = [
        (pair, [k.removesuffix(f"/{pair[0]}") for k in latest if k.endswith(f"/{pair[0]}")])
        for pair in _PAIRS
    ]
    rows = [row for row in rows if row[1]]
    if not rows:
        raise ValueError("reports must be a list of the dicts that a loss's report() returns")
    size = (9, 3.2 * len(rows))
    figure, grid = pyplot().subplots(
        len(rows), 2, figsize=size, squeeze=False, layout="constrained"
    )
    for (pair, names), axes in zip(rows, grid, strict=True):
        named = sorted(names, key=lambda n, kind=pair[0]: -abs(latest[f"{n}/{kind}"]))[:MOST_NAMED]  # type: ignore[misc]
        for kind, axis in zip(pair, axes, strict=True):
            for name in names:
                key = f"{name}/{kind}"
                points = [(t, r[key]) for t, r in zip(times, reports, strict=True) if key in r]
                style = {"label": name} if name in named else {"color": "0.8", "zorder": 1}
                axis.plot(*zip(*points, strict=True), **style)
            axis.set(xlabel="step", ylabel="constraint" if kind == "value" else kind)
        if pair[1] == "value":
            axes[1].axhline(0, color="grey", linestyle=":")
        axes[1].legend(fontsize="small")
    return figure
