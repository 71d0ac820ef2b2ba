"""The part of speed.py on physical layouts and on many channels."""

from typing import Any

import numpy as np
from baselines.power import bisection
from common import harness

from hibsa_torch.problems import PowerControl

NOISE, BUDGET = 1e-13, 0.2  # watts


def layouts(count: int, links: int, seed: int = 0) -> np.ndarray:
    """Links of 5 to 65 m in a square of 500 m, with path loss, 8 dB shadowing and fading."""
    rng = np.random.default_rng(seed)
    senders = rng.uniform(0, 500, (count, links)) + 1j * rng.uniform(0, 500, (count, links))
    offsets = rng.uniform(5, 65, (count, links)) * np.exp(2j * np.pi * rng.random((count, links)))
    km = np.maximum(abs(senders[:, :, None] - (senders + offsets)[:, None]), 5) / 1e3
    loss_db = 148.1 + 40 * np.log10(km) + 8 * rng.normal(size=km.shape)
    return (10 ** (-loss_db / 10) * rng.exponential(size=km.shape))[..., None]


def measure(quick: bool) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for links in (4,) if quick else (10, 50, 200):
        gains = layouts(20, links)
        for dtype in ("float32", "float64"):
            result = PowerControl(gains.astype(dtype), NOISE, BUDGET).solve()
            error = abs(result.value.numpy() / bisection(gains, NOISE, BUDGET, 1e-10) - 1).max()
            converged = f"{result.converged.sum()} of 20 converged"
            found[f"{links} links, {dtype}"] = f"{converged}, worst error {error:.0e}"
    gains = layouts(2 if quick else 200, 10)
    jobs: dict[str, Any] = {
        "ours": lambda: PowerControl(gains, NOISE, BUDGET).solve(),
        "bisection": lambda: bisection(gains, NOISE, BUDGET),
    }
    seconds = harness.interleaved(jobs, 2 if quick else 15)
    quartiles = harness.ratio(seconds["ours"], seconds["bisection"])
    found["200 layouts, time over bisection"] = "{1:.2f} ({0:.2f} to {2:.2f})".format(*quartiles)
    result, took = harness.timed(
        PowerControl.random(*((3, 2) if quick else (10, 16)), batch=100).solve
    )
    found["100 instances on 16 channels"] = f"{result.converged.sum()} converged, in {took:.0f} s"
    harness.print_table(("power control", "result"), found.items())
    return {"wireless": found}
