"""Test and time the package on a GPU. It needs no install and no network."""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
# On a GPU a part ends by this second of the report, so it inherits what the earlier ones spared.
DEADLINES = {
    "machine": 30,
    "iterates": 50,
    "waits": 70,
    "hibsa mnist": 105,
    "attack": 120,
    "solvers": 160,
    "device tests": 270,
    "reference network": 320,
    "ResNet-50": 400,
    "small GPT": 465,
}
TITLE, ROW = "hibsa-torch device report", "row: "
Row = dict[str, Any]


def run_here(part: str, device: str, quick: bool) -> None:
    from parts import gpu_checks, gpu_speed

    try:
        for row in (gpu_checks.PARTS | gpu_speed.PARTS)[part](device, quick):
            print(ROW + json.dumps(row), flush=True)
    except ModuleNotFoundError as error:
        print(ROW + json.dumps({"skipped": f"{error.name} is not installed"}))


def rows_of(part: str, args: argparse.Namespace, seconds: float | None) -> Iterator[Row]:
    """Run a part in its own process, so that a crash or a hang costs that part alone."""
    command = [sys.executable, __file__, "--here", part, "--device", args.device]
    path = os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
    with (
        tempfile.TemporaryFile("w+", errors="replace") as errors,
        subprocess.Popen(
            command + ["--quick"] * args.quick,
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": path},
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            start_new_session=True,
        ) as child,
    ):

        def stop() -> None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)

        timer = threading.Timer(threading.TIMEOUT_MAX if seconds is None else seconds, stop)
        timer.start()
        try:
            for line in child.stdout or ():
                if line.startswith(ROW):
                    yield json.loads(line.removeprefix(ROW))
            if child.wait():
                errors.seek(0)
                text = "out of time" if timer.finished.is_set() else errors.read()[-3000:].strip()
                yield {"ok": False, "error": text or f"exit code {child.returncode}"}
        finally:
            timer.cancel()
            stop()


def as_tables(part: str, rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value).rpartition("\n")[2]

    lines = [f"## {part}"]
    for header, alike in groupby(rows, tuple):
        table = (header, ["---"] * len(header), *(row.values() for row in alike))
        lines += ["", *("| " + " | ".join(map(cell, row)) + " |" for row in table)]
    return "\n".join(lines) + "\n\n"


def write(folder: Path, report: dict[str, Any]) -> None:
    from hibsa_torch.mnist import files

    tables = "".join(as_tables(part, rows) for part, rows in report["parts"].items())
    for name, text in (("json", json.dumps(report, indent=1)), ("md", f"# {TITLE}\n\n{tables}")):
        with files.replacing(folder / f"gpu_report.{name}") as file:
            file.write(text.encode())


def is_report(path: Path) -> bool:
    return TITLE.encode() in path.read_bytes()[:80]


def main(argv: Sequence[str] | None = None) -> int:
    began = time.monotonic()
    sys.path.insert(0, str(ROOT))
    from common import harness

    from hibsa_torch.mnist import files
    from hibsa_torch.mnist.launch import pick_device

    flags = harness.parser(__doc__)
    flags.add_argument("--device", default="cuda", help="torch device (default: cuda)")
    flags.add_argument("--only", nargs="+", choices=DEADLINES, help="run these parts alone")
    flags.add_argument("--here", help=argparse.SUPPRESS)
    args = flags.parse_args(argv)
    if args.here:
        run_here(args.here, args.device, args.quick)
        return 0
    harness.start(flags, argv)
    try:
        pick_device(args.device)
        for name in ("gpu_report.json", "gpu_report.md"):
            files.check_output("--out", args.out / name, is_report)
    except (ValueError, OSError) as error:
        flags.error(str(error))
    report: dict[str, Any] = {"title": TITLE, "quick": args.quick, "parts": {}}
    for part, deadline in DEADLINES.items():
        if args.only and part not in args.only:
            continue
        seconds = None if args.device == "cpu" else began + deadline - time.monotonic()
        rows = report["parts"][part] = []
        for row in rows_of(part, args, seconds):
            rows.append(row)
            report["seconds"] = round(time.monotonic() - began)
            write(args.out, report)
        print(as_tables(part, rows), end="", flush=True)
    failed = [p for p, rows in report["parts"].items() if not all(r.get("ok", 1) for r in rows)]
    print(f"Failed: {', '.join(failed) or 'nothing'}. Wrote gpu_report.json and .md to {args.out}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
