import importlib
import json

import pytest

from hibsa_torch.mnist.data import SAMPLE_FOLDER

SCRIPTS = [
    "bilinear",
    "power_control",
    "jamming",
    "beamforming",
    "decentralized",
    "solvers",
    "speed",
]
ON_IMAGES = ["mnist_robust", "worst_class", "constrained"]


@pytest.mark.parametrize("name", SCRIPTS + ON_IMAGES)
def test_quick_form(name, tmp_path, capsys):
    # The sample has Fashion-MNIST's format, so the tests need no download.
    data = ["--data", str(SAMPLE_FOLDER)] if name in ("worst_class", "constrained") else []
    importlib.import_module(name).main(["--quick", "--out", str(tmp_path / "out"), *data])
    results = json.loads((tmp_path / "out" / f"{name}.json").read_text())
    assert results.keys() > {"quick", "machine"}
    assert "| --- |" in capsys.readouterr().out
    figures = [path.read_bytes()[:4] for path in (tmp_path / "out").glob("*.png")]
    assert set(figures) == (set() if name == "speed" else {b"\x89PNG"})
