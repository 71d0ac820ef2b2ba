"""Opening objects that earlier releases pickled whole. Importing this provides the old names."""

import sys
from collections import namedtuple
from importlib import import_module
from types import ModuleType
from typing import Any

from ._clock import Clock
from .losses.advice.readout import Readout
from .losses.advice.watch import Watch
from .losses.inputs.constraint_layout import Layout
from .optimizer.groups import Options
from .optimizer.problem import Problem
from .optimizer.saving.shared_state import SharedState, is_mark
from .optimizer.sides.max_loss import LossGroup, MaxLoss
from .optimizer.sides.max_tensors import MaxTensors
from .optimizer.sides.min_optimizers import MinOptimizers, WrappedGroup
from .optimizer.sides.min_tensors import MinTensors


class _Remains:
    """Takes the attributes of a helper that is gone, or that its loss builds anew."""


def _ignore(*_: Any) -> None:
    """Stands for a hook that is no longer needed."""


_TALLY = ("sums", "counts", "other_sums", "other_counts", "place", "spread_from", "holders")
_Tally = namedtuple("_Tally", _TALLY, defaults=(None, 0, None))  # type: ignore[misc]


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
        shared = problem.shared_state()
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
    "optimizer.clock": {"Clock": Clock},
    "optimizer.max_loss": {"LossGroup": LossGroup, "MaxLoss": MaxLoss},
    "optimizer.max_tensors": {"MaxTensors": MaxTensors},
    "optimizer.min_optimizers": {"MinOptimizers": MinOptimizers, "WrappedGroup": WrappedGroup},
    "optimizer.min_tensors": {"MinTensors": MinTensors},
    "optimizer.spent": {"SpentGradients": _Remains},
    "optimizer.state": {"SharedState": SharedState},
}

for _module, _names in _OLD_NAMES.items():
    _path = f"{__package__}.{_module}"
    vars(sys.modules.setdefault(_path, ModuleType(_path))).update(_names)


class _Moved(ModuleType):
    """Stands for a module of the wireless problems, and imports it when asked."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(
            import_module(self.__name__.replace("problems.", "problems.wireless.")), name
        )


for _module in ("beamforming", "jamming", "links", "outage", "power_control"):
    sys.modules.setdefault(_path := f"{__package__}.problems.{_module}", _Moved(_path))
