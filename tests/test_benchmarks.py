import importlib
import json

import pytest
import torch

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


def rates(found, method):
    return torch.tensor(found[method]["rates"] if "rates" in found[method] else found[method])


def relative(found, ours, theirs):
    return (rates(found, ours) / rates(found, theirs) - 1).abs().max()


# Each script's figure, and a limit that a broken method would exceed.
FIGURES = {
    "bilinear": (lambda r: max(r["Gaussian"]["squared gaps"]["solver"]), 1e-12),
    "power_control": (lambda r: relative(r["1 channels"], "solver", "reference"), 1e-4),
    "jamming": (lambda r: -rates(r["channels"]["2"], "solver, jammed").min(), -4),
    "beamforming": (lambda r: relative(r["fixed"]["0.6"]["20"], "solver", "SLSQP"), 1e-2),
    "decentralized": (lambda r: r["least squares"]["solver"][0]["distance"], 0.02),
    "solvers": (lambda r: max(abs(case["error"]) for case in r["real sizes"].values()), 1e-5),
    "speed": (lambda r: r["whole training step"]["RobustLoss"]["ops"], 50),
    "worst_class": (lambda r: -r["signals"]["training losses"]["HiBSA"]["runs"][0]["worst"], -0.8),
    "constrained": (
        lambda r: (
            r["runs"]["HiBSA, step auto"][0]["shirt"] / r["runs"]["unconstrained"][0]["shirt"]
        ),
        0.8,
    ),
    "multipliers": (lambda r: r["tasks"]["radio"]["ours"][0][1], 0.05),
    "mixtures": (
        lambda r: (
            r["worst head's excess error, %"]["ours, start"][0]
            / r["worst head's excess error, %"]["sum"][0]
        ),
        0.6,
    ),
    "players": (lambda r: r["games"]["bilinear game"]["ours"]["scores"][0], 0.7),
    "untuned": (lambda r: -r["shuffled"]["Adult, label by sex"]["auto"]["scores"][0], -55),
}


def refuse_nan(name):
    assert name != "NaN"
    return float(name)


@pytest.mark.parametrize("name", [*SCRIPTS, *WITH_DATA])
def test_quick_form(name, tmp_path, capsys):
    data = map(str, WITH_DATA.get(name, []))
    importlib.import_module(name).main(["--quick", "--out", str(tmp_path / "out"), *data])
    results = json.loads((tmp_path / "out" / f"{name}.json").read_text(), parse_constant=refuse_nan)
    figure, limit = FIGURES[name]
    assert figure(results) < limit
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
