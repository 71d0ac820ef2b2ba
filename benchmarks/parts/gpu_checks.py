"""The parts of gpu_report.py that pass or fail. Each yields the rows of its table."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import torch
from common import harness
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hibsa_torch import ConstrainedLoss, HiBSA, RobustLoss, attach, prox

Rows = Iterator[dict[str, Any]]
KINDS = ("plain y", "worst group", "by name", "paper's step", "attached", "constraint", "scaler")
NAMES = ["a", "b", "c"]
FEW_TESTS = ["tests/test_devices.py", "tests/stacks/test_capture.py"]
ALL_TESTS = [
    *FEW_TESTS,
    "tests/test_perturbation.py",
    "tests/optimizer",
    "tests/losses",
    "tests/solvers",
]


def machine(device: str, quick: bool) -> Rows:
    yield {
        "device": torch.cuda.get_device_name(device) if "cuda" in device else device,
        "torch": torch.__version__,
        "CUDA": torch.version.cuda,
        "Python": platform.python_version(),
        "cores": os.cpu_count(),
    }


def training(kind: str, device: str) -> tuple[Callable[[], None], Callable[[], Tensor]]:
    """Return a small run's step, and a function that gives its x and y."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 3)).to(device)
    inputs, labels = torch.randn(48, 8).to(device), (torch.arange(48) % 3).to(device)
    y = torch.full((3,), 1 / 3, device=device, requires_grad=True)
    loss = ConstrainedLoss(1) if kind == "constraint" else RobustLoss(NAMES)
    optimizer: Any = torch.optim.AdamW(model.parameters(), 0.01, fused=True)
    if kind == "plain y":
        optimizer = HiBSA(model.parameters(), [y], 0.1, 0.1, max_prox=prox.Simplex())
    elif kind == "attached":
        attach(optimizer, loss.to(device))
    else:
        optimizer = HiBSA(optimizer, loss.to(device), rho=0.1 if "paper" in kind else "auto")
    scaler = torch.amp.GradScaler(inputs.device.type, enabled=kind == "scaler")

    def step() -> None:
        optimizer.zero_grad()
        losses = cross_entropy(model(inputs), labels, reduction="none")
        if kind == "plain y":
            total = losses.view(16, 3).mean(0) @ y
        elif kind == "constraint":
            total = loss(losses.mean(), losses[::3].mean() - 0.5)
        else:
            total = loss(losses, NAMES * 16 if kind == "by name" else labels)
        scaler.scale(total).backward()
        scaler.step(optimizer)
        scaler.update()

    def point() -> Tensor:
        return torch.cat([t.detach().flatten() for t in (*model.parameters(), y, loss.weights)])

    return step, point


def iterates(device: str, quick: bool) -> Rows:
    for kind in KINDS:
        ends = []
        for place in ("cpu", device):
            step, point = training(kind, place)
            for _ in range(40):
                step()
            ends.append(point().cpu())
        distance = (ends[0] - ends[1]).abs().max().item()
        yield {"40 steps": kind, "largest distance from the CPU's": distance, "ok": distance < 1e-3}


def waits(device: str, quick: bool) -> Rows:
    if "cuda" not in device:
        yield {"skipped": "torch counts waits on CUDA alone"}
        return

    def counted(job: Callable[[], Any], calls: int) -> list[str]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            for _ in range(calls):
                job()
            torch.cuda.set_sync_debug_mode("default")
        found = [w for w in caught if "called a synchronizing" in str(w.message)]
        return [f"{Path(w.filename).name}:{w.lineno}" for w in found]

    control = counted(torch.ones(1, device=device).item, 1)
    yield {"case": "item(), which must wait", "waits": len(control), "at": "", "ok": bool(control)}
    for kind in KINDS:
        step, _ = training(kind, device)
        counted(step, 3)  # the first steps move state to the device
        found = counted(step, 250)
        places = " ".join(sorted(set(found)))
        yield {"case": f"250 steps, {kind}", "waits": len(found), "at": places, "ok": not found}


def mnist(device: str, quick: bool) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hibsa_torch", "mnist", "--sample", "--device", device]
        command += ["--json", f"{folder}/run.json", *(["--steps", "1000"] if quick else [])]
        _, seconds = harness.timed(subprocess.run, command, check=True)
        worst = json.loads(Path(folder, "run.json").read_text())["worst_domain_test_accuracy"]
    yield {"worst domain of the sample": worst, "seconds": seconds, "ok": worst > 0.85}


def device_tests(device: str, quick: bool) -> Rows:
    import pytest

    shards = 1 if quick else min(max((os.cpu_count() or 1) - 2, 2), 14)

    def run(shard: int) -> ElementTree.Element:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", pytest.__name__, "-q", "-p", "no:cacheprovider"]
            command += ["--device", device, "--shard", f"{shard}/{shards}"]
            command += [f"--junitxml={folder}/tests.xml", "--continue-on-collection-errors"]
            subprocess.run(command + (FEW_TESTS if quick else ALL_TESTS), stdout=sys.stderr)
            return ElementTree.parse(f"{folder}/tests.xml").getroot()

    skipped = set()
    with ThreadPoolExecutor(shards) as pool:
        for done in as_completed([pool.submit(run, shard) for shard in range(shards)]):
            cases = list(done.result().iter("testcase"))
            for case, outcome in ((each, part) for each in cases for part in each):
                name = f"{case.get('classname')} {case.get('name')}".strip()
                if outcome.tag in ("failure", "error"):
                    text = f"{(outcome.text or '')[-1500:]}\n{outcome.get('message', '')[:200]!r}"
                    yield {"test": name, "error": text, "ok": False}
                elif outcome.tag == "skipped":
                    skipped.add((name.partition("[")[0], (outcome.text or "")[-90:]))
            passed = sum(len(case) == 0 for case in cases)
            yield {"tests in a shard": len(cases), "passed": passed, "ok": passed > 0}
    yield from ({"skipped": name, "why": why} for name, why in sorted(skipped))


PARTS = {
    "machine": machine,
    "iterates": iterates,
    "waits": waits,
    "hibsa mnist": mnist,
    "device tests": device_tests,
}
