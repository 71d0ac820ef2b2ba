"""A progress bar on a terminal, and plain lines in a log."""

import sys
from typing import Any

from tqdm import tqdm


class Progress:
    def __init__(self, label: str, done: int, total: int, quiet: bool) -> None:
        self.label, self.total = label, total
        self.prints_lines = not quiet and not sys.stderr.isatty()
        self.bar = tqdm(desc=label, total=total, initial=done, disable=quiet or self.prints_lines)

    def show(self, row: dict[str, Any]) -> None:
        # A min-max loss need not fall, so this shows the gap.
        figures = f"gap={row['stationarity_gap']:.3g}, worst={min(row['test_accuracy']):.4f}"
        self.bar.set_postfix_str(figures)
        if self.prints_lines:
            line = f"{self.label}: step {row['step']} of {self.total}, {figures}"
            print(line, file=sys.stderr, flush=True)
