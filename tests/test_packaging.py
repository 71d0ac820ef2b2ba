import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys

from tests.helpers import ROOT


def test_the_command_runs_from_a_wheel_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "hibsa_torch", source / "hibsa_torch")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
    subprocess.run([*pip, "--no-build-isolation", "--target", site, source], check=True)
    assert (site / "hibsa_torch/py.typed").exists()
    assert (site / "hibsa_torch/mnist/sample/CREDIT.txt").exists()
    command = [site / "bin/hibsa", "mnist", "--sample", "--steps", "5"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "Worst-domain test accuracy" in done.stdout, done.stderr


def test_the_core_needs_torch_alone():
    absent = ("numpy", "tqdm", "matplotlib", "torchvision", "scipy")
    code = f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
import torch
from hibsa_torch import HiBSA, RobustLoss, minimax, problems
x, robust = torch.ones(2, requires_grad=True), RobustLoss(2)
HiBSA([x], robust, lr=0.5).step(lambda: robust(x**2))
assert x.tolist() == [0.5, 0.5]
assert minimax(lambda v: v**2, x).converged
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def imports_of(path):
    """The package's modules that this file imports, in functions and for type checkers too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for target in [base, *(base / alias.name for alias in node.names)]:
                if target.with_suffix(".py").is_file():
                    yield target.with_suffix(".py")


def test_no_modules_import_each_other_in_a_circle():
    graph = {path: set(imports_of(path)) for path in ROOT.glob("hibsa_torch/**/*.py")}
    assert (
        ROOT / "hibsa_torch/optimizer/groups.py" in graph[ROOT / "hibsa_torch/optimizer/hibsa.py"]
    )
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_one_file_alone_looks_at_frames_and_one_patches():
    def files_with(signs):
        sources = ROOT.glob("hibsa_torch/**/*.py")
        return [path.name for path in sources if re.search(signs, path.read_text())]

    assert files_with(r"_getframe|currentframe|inspect\.stack|f_back") == ["_callers.py"]
    assert files_with(r"\.__init__ = |method-assign|atexit") == ["join.py"]


def test_the_core_imports_no_trainer_and_plants_no_module():
    code = """
import sys, hibsa_torch
ours = {name: module for name, module in sys.modules.items() if name.startswith("hibsa_torch")}
assert all(module.__file__ for module in ours.values())
assert not any(".stacks" in name for name in ours)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
