import argparse
import json

import gpu_report
import pytest


def test_the_quick_report_on_the_cpu(tmp_path):
    code = gpu_report.main(["--device", "cpu", "--quick", "--out", str(tmp_path)])
    parts = json.loads((tmp_path / "gpu_report.json").read_text())["parts"]
    assert code == 0, parts
    assert list(parts) == list(gpu_report.DEADLINES)
    assert parts["device tests"][0]["passed"] > 40
    for model in ("reference network", "ResNet-50", "small GPT"):
        eager, compiled, _ = parts[model]
        assert (eager["mode"], compiled["mode"]) == ("eager", "compiled")
        plain, ours = (value for name, value in eager.items() if "launches" in name)
        assert 0 < plain < ours
    assert "| worst domain of the sample |" in (tmp_path / "gpu_report.md").read_text()


def test_a_part_is_cut_off_at_its_deadline():
    args = argparse.Namespace(device="cpu", quick=True)
    assert list(gpu_report.rows_of("small GPT", args, 0.1)) == [
        {"ok": False, "error": "out of time"}
    ]


def test_a_part_whose_package_is_absent_is_skipped_by_name(monkeypatch, capsys):
    monkeypatch.setattr("parts.gpu_speed.PARTS", {"a": lambda *_: __import__("absent_package")})
    gpu_report.run_here("a", "cpu", True)
    assert "absent_package is not installed" in capsys.readouterr().out


def test_an_absent_device_gets_one_line(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        gpu_report.main(["--device", "cuda:99", "--out", str(tmp_path)])
    assert len(capsys.readouterr().err.splitlines()) == 1
