"""Opening an optimizer that version 0.1 pickled whole. Its pickles name this module and class."""

from typing import Any

from .groups import Options
from .problem import Problem
from .state import is_mark


class GroupBuilder:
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
