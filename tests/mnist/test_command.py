import json
import os
import re
import shutil
import signal

import pytest
import torch
from matplotlib.figure import Figure

from hibsa_torch import __version__
from hibsa_torch.cli import main
from hibsa_torch.mnist import files
from hibsa_torch.mnist.data import SAMPLE_FOLDER
from hibsa_torch.mnist.training import Training


def hibsa(*flags):
    return main(["mnist", "--sample", *map(str, flags)])


def test_trains_and_every_output_names_the_sample(tmp_path, capsys):
    assert (
        hibsa("--steps", 500, "--json", tmp_path / "new/r.json", "--plot", tmp_path / "r.svg") == 0
    )
    results, printed = json.loads((tmp_path / "new/r.json").read_text()), capsys.readouterr()
    assert results["worst_domain_test_accuracy"] == min(results["test_accuracy"]) > 0.8
    assert sum(results["weights"]) == pytest.approx(1)
    assert f"{results['worst_domain_test_accuracy']:.4f} (on the sample)" in printed.out
    assert results["is_sample"]
    assert "MNIST sample" in printed.err
    assert "gap=" in printed.err
    assert "MNIST sample" in (tmp_path / "r.svg").read_text()


def test_a_short_run_in_a_log_with_odd_paths(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copytree(SAMPLE_FOLDER, tmp_path / "data" / "K$_^$MNIST" / "raw")
    assert main(["mnist", "--steps=3", "--data=~/data", "--json=~/r.json", "--plot=~/r.svg"]) == 0
    results, printed = json.loads((tmp_path / "r.json").read_text()), capsys.readouterr()
    assert [row["step"] for row in results["history"]] == [0, 1, 2, 3]
    assert "\r" not in printed.err
    for output in (results["dataset"], *printed, (tmp_path / "r.svg").read_text()):
        assert "K$_^$MNIST" in output


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"hibsa {__version__}\n"


def test_ctrl_c_saves_and_resumes_to_the_same_bits(tmp_path, monkeypatch):
    hibsa("--steps", 30, "--checkpoint", tmp_path / "whole.pt")
    step = Training.step

    def interrupted_step(self):
        if self.steps_done == 12:
            os.kill(os.getpid(), signal.SIGINT)
        step(self)

    monkeypatch.setattr(Training, "step", interrupted_step)
    flags = ("--steps", 30, "--checkpoint", tmp_path / "parts.pt", "--resume")
    assert (hibsa(*flags), hibsa(*flags)) == (130, 0)
    whole, parts = (torch.load(tmp_path / name) for name in ("whole.pt", "parts.pt"))
    torch.testing.assert_close(parts["model"], whole["model"], atol=0, rtol=0)
    assert parts["history"] == whole["history"]


def test_a_failed_write_keeps_the_old_checkpoint(tmp_path, monkeypatch):
    torch.save({"step": 1}, tmp_path / "c.pt")

    def disk_full(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"), files.replacing(tmp_path / "c.pt") as file:
        torch.save({"step": 2}, file)
    assert files.load_checkpoint(tmp_path / "c.pt") == {"step": 1}
    assert os.listdir(tmp_path) == ["c.pt"]


def test_rho_auto_trains_and_resumes(tmp_path):
    flags = ("--rho", "auto", "--checkpoint", tmp_path / "c.pt", "--resume")
    assert hibsa(*flags, "--steps", 100) == hibsa(*flags, "--steps", 500) == 0
    last = torch.load(tmp_path / "c.pt")["history"][-1]
    assert min(last["test_accuracy"]) > 0.8
    assert last["weights"] != [0.5, 0.5]


@pytest.mark.parametrize("name", ["r.json", "r.png", "r.jpg", "r.svg", "r.pdf", "r.eps", "r.ps"])
def test_an_output_replaces_only_its_own_kind(tmp_path, name):
    path, flags = tmp_path / name, ("--steps", 1, "--json" if name == "r.json" else "--plot")
    if name == "r.json":
        path.write_text('{"my": "notes"}')
    else:
        Figure().savefig(path)
    before = path.read_bytes()
    assert hibsa(*flags, path) == 2
    assert path.read_bytes() == before
    path.unlink()
    assert hibsa(*flags, path) == hibsa(*flags, path) == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--steps 0", "--steps must be an integer of at least 1, got 0"),
        ("--lr nan", "--lr must be finite"),
        ("--batch-size 7", "must be even"),
        ("--lr 1e39", "--lr must be at most"),
        ("--batch-size 10000000000000", "--batch-size must be at most"),
        ("--batch-size 5002", "exceeds the 5000 training images"),
        ("--json c.pt", "--json c.pt holds something else"),
        ("--json a --plot a/b.png", "--json a is a folder"),
        (f"--json {'x' * 250}", "cannot be written"),
        ("--dataset KMNIST", "needs the folder"),
        ("--checkpoint flipped.pt --resume", "checksum of .* does not match"),
        ("--device abacus", "--device abacus is not available"),
        ("--resume", "--resume needs --checkpoint"),
        ("--json .", "is a folder"),
        ("--plot run.txt", "image format"),
        ("--checkpoint c.pt", "c.pt exists"),
        ("--checkpoint c.pt --resume --json c.pt", "different files"),
        ("--checkpoint c.pt --resume --seed 1", "trained with --seed 0, not 1"),
        ("--checkpoint c.pt --resume --steps 1", "it has 2 steps"),
        ("--checkpoint junk.pt --resume", "junk.pt: it is damaged"),
        ("--checkpoint other.pt --resume", "not a checkpoint of"),
    ],
)
def test_bad_input(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    hibsa("--steps", 2, "--checkpoint", "c.pt")
    saved = (tmp_path / "c.pt").read_bytes()
    (tmp_path / "junk.pt").write_bytes(saved[:1000])
    (tmp_path / "flipped.pt").write_bytes(
        saved[:50_000] + bytes([saved[50_000] ^ 1]) + saved[50_001:]
    )
    torch.save({"model": {}}, "other.pt")
    assert hibsa(*flags.split()) == 2
    assert re.search(message, capsys.readouterr().err)
    assert (tmp_path / "c.pt").read_bytes() == saved
