"""Finished runs on disk, so that a benchmark goes on where it stopped."""

import json
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

from hibsa_torch.mnist import files

KEY = "finished_runs"


def _holds_runs(path: Path) -> bool:
    return isinstance(files.json_object(path).get(KEY), dict)


class SavedRuns:
    """`costs` names every run to come, with its work in any unit."""

    def __init__(self, path: Path, costs: dict[str, float]) -> None:
        files.check_output("--out", path, _holds_runs)
        self._path, self._costs = path, costs
        text = path.read_bytes() if path.exists() else b""
        self._finished: dict[str, Any] = json.loads(text)[KEY] if text else {}
        self._seconds = self._work_done = 0.0
        if found := len(costs.keys() & self._finished):
            print(f"{found} of {len(costs)} runs are in {path} already", file=sys.stderr)

    def result(self, name: str, run: Callable[[], Any]) -> Any:
        if name not in self._finished:
            self._announce(name)
            began = time.perf_counter()
            self._finished[name] = run()
            self._seconds += time.perf_counter() - began
            self._work_done += self._costs[name]
            with files.replacing(self._path) as file:
                file.write(json.dumps({KEY: self._finished}).encode())
        return self._finished[name]

    def _announce(self, name: str) -> None:
        to_do = [cost for run, cost in self._costs.items() if run not in self._finished]
        line = f"[{len(self._costs) - len(to_do) + 1}/{len(self._costs)}] {name.partition(';')[0]}"
        if self._work_done:
            seconds = round(self._seconds * sum(to_do) / self._work_done)
            line += f" (about {timedelta(seconds=seconds)} left)"
        print(line, file=sys.stderr, flush=True)
