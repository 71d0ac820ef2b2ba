"""Opening objects that earlier releases pickled whole. Importing this provides the old names."""

import sys
from collections import namedtuple
from types import ModuleType
from typing import Any

import torch

from .losses.advice.readout import Readout
from .losses.advice.watch import Watch
from .losses.inputs.constraint_layout import Layout
from .losses.inputs.grouping import SOME_SAMPLES
from .losses.rules import weights
from .optimizer.groups import Options
from .optimizer.problem import Problem
from .optimizer.state import is_mark


class _Remains:
    """Takes the attributes of a helper that is gone, or that its loss builds anew."""


def _ignore(*_: Any) -> None:
    """Stands for a hook that is no longer needed."""


_TALLY = ("sums", "counts", "other_sums", "other_counts", "place", "spread_from", "holders")
_Tally = namedtuple("_Tally", _TALLY, defaults=(None, 0, None))  # type: ignore[misc]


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


class GroupBuilder:
    """Part of an optimizer of version 0.1, which `HiBSA.__setstate__` asks to migrate it."""

    _defaults: dict[bool, Options]

    def migrated(self, state: dict[str, Any]) -> dict[str, Any]:
        """Return the attributes of today's optimizer, given those of the pickled one."""
        groups, wrapped = state["param_groups"], state["_wrapped"]
        for group in groups:
            name = "gamma" if group["maximize"] else "beta"
            schedule = group.pop("schedule")
            if group[name] == group.pop("scheduled"):
                group[name] = schedule
            if "loss" in group:
                group["params"] = group.pop("loss")
            if group["maximize"]:
                for key in ("betas", "momentum"):
                    group.pop(key, None)
        mins, maxes = ([g for g in groups if g["maximize"] == side] for side in (False, True))
        min_defaults = self._defaults[False] | ({} if wrapped is None else {"lr": None})
        problem = Problem(
            wrapped or mins, maxes, min_defaults, self._defaults[True], state["distributed"]
        )
        built = {False: iter(problem.views[: len(mins)]), True: iter(problem.views[len(mins) :])}
        problem.arrange([next(built[group["maximize"]]) for group in groups])
        shared = problem.x.shared_state()
        shared.update({key: entry for key, entry in state["state"].items() if not is_mark(entry)})
        problem.iteration, problem.skipped = state["iteration"], state["skipped"]
        kept = {name: state[name] for name in ("nonfinite", "distributed")}
        return kept | {"capturable": False, "_problem": problem, "defaults": problem.x.defaults}


_OLD_NAMES: dict[str, dict[str, Any]] = {
    "losses.adversary": {"WeightSet": _Remains},
    "losses.auto_weights": {"AutoWeights": _Remains},
    "losses.constraint_advice": {"ConstraintAdvice": _Remains},
    "losses.constraint_layout": {"Layout": Layout},
    "losses.group_advice": {"GroupAdvice": _Remains},
    "losses.grouping": {"Grouping": _Remains},
    "losses.host": {"HostView": _Remains},
    "losses.ledger": {
        "Tally": _Tally,
        "Reading": namedtuple("Reading", "values state"),
        "Entry": namedtuple("Entry", "tally reading"),
        "Plan": namedtuple("Plan", "shares tally reading scores", defaults=[None]),
    },
    "losses.readout": {"Readout": Readout},
    "losses.running": {"Running": _Remains},
    "losses.watch": {"Watch": Watch},
    "losses.weighted": {"_keep_saved_precision": _ignore},
    "optimizer.builder": {"GroupBuilder": GroupBuilder},
}

for _module, _names in _OLD_NAMES.items():
    _path = f"{__package__}.{_module}"
    vars(sys.modules.setdefault(_path, ModuleType(_path))).update(_names)
