"""Every Python example in the README, the docs, the docstrings and the notebooks, as written."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys

import nbclient
import nbformat
import pytest

import hibsa_torch
from tests.helpers import ROOT, skip_without_models, torchrun

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TRAINER_PAGES = [ROOT / "docs" / "huggingface.md", ROOT / "docs" / "trainers.md"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MODULES = [m.name for m in pkgutil.walk_packages(hibsa_torch.__path__, "hibsa_torch.")]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p not in TRAINER_PAGES], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


def run_examples(page, tmp_path):
    """A page's examples run in order as one script, or each under torchrun if it says so."""
    launched = [code for code in examples(page) if code.startswith("# torchrun")]
    scripts = [(torchrun(2), code) for code in launched]
    scripts += [([sys.executable], "\n".join(c for c in examples(page) if c not in launched))]
    for launcher, code in scripts:
        skip_without_models(code)
        (tmp_path / "example.py").write_text(code)
        subprocess.run([*launcher, "example.py"], cwd=tmp_path, check=True, timeout=300)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    packages = ("", ".prox", ".schedules", ".problems", ".mnist")
    names = [name for p in packages for name in importlib.import_module(f"hibsa_torch{p}").__all__]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []


def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.failed for result in results) == 0
    written = sum(path.read_text().count(">>> ") for path in ROOT.glob("hibsa_torch/**/*.py"))
    assert sum(result.attempted for result in results) == written


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_the_gallery_is_drawn_from_the_notebooks(path):
    files = runpy.run_path(ROOT / "notebooks" / "gallery.py")["files_of"](path)
    assert any(name.endswith(".png") for name in files)
    assert {name: (ROOT / "docs" / "gallery" / name).read_bytes() for name in files} == files


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    skip_without_models(path.read_text())
    nbclient.execute(notebook, cwd=tmp_path, timeout=200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
