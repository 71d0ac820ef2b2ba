"""Losses that earlier releases pickled whole."""

from typing import Any

import torch

from .inputs.constraint_layout import Layout
from .inputs.grouping import SOME_SAMPLES
from .rules import weights


def migrate_loss(loss: Any) -> None:
    """Bring a loss of version 0.1 or 0.2 up to date."""
    old = vars(loss)
    if "_size" not in old:
        old |= {"_size": len(loss.weights), "_built_on_meta": False, "statistics": {}}
    if "inequalities" in old and "_layouts" not in old:
        old["_layouts"] = [Layout(kind, old[kind]) for kind in ("inequalities", "equalities")]
    for tally in getattr(old.get("_running"), "_unbooked", ()):
        _count_in(loss.statistics, tally, loss.auto)
    scored = old.get("_scored", False)
    for name in ("_ledger", "_place", "_running", "_zero", "_one", "_ones", "_some_samples"):
        old.pop(name, None)
    loss._fill_in([], loss.weights.device)
    loss._scored = scored


def _count_in(state: dict[str, torch.Tensor], tally: Any, auto: bool) -> None:
    """Add a step to a `RobustLoss`'s statistics, as version 0.2 had left to do later."""
    state["total"] += tally.other_counts
    if auto:
        passes = tally.holders
        held = tally.other_counts > SOME_SAMPLES if passes is None else passes / passes.max()
        state["new_batches_with"] += held.nan_to_num()
        state["steps"] += 1
    else:
        state["sums"].mul_(weights.MEMORY).add_(tally.sums)
        state["counts"].mul_(weights.MEMORY).add_(tally.counts)
