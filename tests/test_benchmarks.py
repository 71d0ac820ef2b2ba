import importlib
import json

import pytest

from hibsa_torch.mnist.data import SAMPLE_FOLDER
from tests.helpers import ROOT

SCRIPTS = [
    "bilinear",
    "power_control",
    "jamming",
    "beamforming",
    "decentralized",
    "solvers",
    "speed",
]
# The sample has Fashion-MNIST's format, so the tests need no download.
WITH_DATA = {
    "worst_class": ["--data", SAMPLE_FOLDER],
    "constrained": ["--data", SAMPLE_FOLDER],
    "multipliers": ["--data", SAMPLE_FOLDER, "--adult", ROOT / "notebooks" / "adult"],
    "mixtures": ["--mnist", SAMPLE_FOLDER],
    "players": ["--mnist", SAMPLE_FOLDER, "--adult", ROOT / "notebooks" / "adult"],
    "untuned": ["--mnist", SAMPLE_FOLDER, "--adult", ROOT / "notebooks" / "adult"],
}


@pytest.mark.parametrize("name", [*SCRIPTS, *WITH_DATA])
def test_quick_form(name, tmp_path, capsys):
    data = map(str, WITH_DATA.get(name, []))
    importlib.import_module(name).main(["--quick", "--out", str(tmp_path / "out"), *data])
    results = json.loads((tmp_path / "out" / f"{name}.json").read_text())
    assert results.keys() > {"quick", "machine"}
    assert "| --- |" in capsys.readouterr().out
    figures = [path.read_bytes()[:4] for path in (tmp_path / "out").glob("*.png")]
    assert set(figures) == (
        set()
        if name in ("speed", "untuned", "multipliers", "mixtures", "players")
        else {b"\x89PNG"}
    )


def test_the_lead_pairs_the_seeds_with_those_of_the_best_baseline():
    untuned = importlib.import_module("untuned")
    found = {method: {"scores": [90, 10]} for method in untuned.GROUP_STEPS}
    found |= {"GroupDRO": {"scores": [70, 80]}, "auto": {"scores": [71, 83]}}
    assert untuned.lead(found) == pytest.approx((2, 1))
