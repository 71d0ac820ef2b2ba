import json

import mnist_robust
import pytest

from hibsa_torch.mnist.data import SAMPLE_FOLDER

SMALL = ["--data", str(SAMPLE_FOLDER), "--steps", "6", "--train-sizes", "40", "90"]


def run(folder, *flags):
    mnist_robust.main(["--out", str(folder), *flags])
    return json.loads((folder / "mnist_robust.json").read_text())


def test_the_quick_form_learns(tmp_path):
    forms = run(tmp_path, "--quick", "--methods", "hibsa", "auto")["forms"]
    worst = [method["runs"][0]["test"] for form in forms.values() for method in form.values()]
    assert len(worst) == 4
    assert min(worst) > 0.7
    assert (tmp_path / "mnist_robust.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_benchmark_goes_on_to_the_same_figures(tmp_path, monkeypatch, capsys):
    flags = [*SMALL, "--seeds", "2", "--methods", "groupdro"]
    whole, train, calls = run(tmp_path / "whole", *flags), mnist_robust.train, []

    def interrupted_once(*arguments):
        calls.append(arguments)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return train(*arguments)

    monkeypatch.setattr(mnist_robust, "train", interrupted_once)
    with pytest.raises(SystemExit, match="130"):
        run(tmp_path, *flags)
    assert run(tmp_path, *flags) == whole
    assert len(calls) == 2 + 6 + 2 + 1  # full batch, tuning, minibatches, and the lost run
    assert " left)" in capsys.readouterr().err
    other = run(tmp_path, *flags, "--form", "full", "--digits", "17", "4")
    assert (len(calls), list(other["forms"])) == (13, ["full batch"])
    assert other["train_images"] == [40, 90]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--seeds", "0"], "above 0, got '0'"),
        (["--methods", "adam"], "invalid choice: 'adam'"),
        (["--digits", "012", "23"], "no digit twice, got 012 23"),
        (["--digits", "0-4", "5"], "got 0-4 5"),
        (["--device", "nowhere"], "--device nowhere is not available"),
        (["--data", "no such folder"], "no such folder"),
        (["--train-sizes", "9999", "9"], "no image to tune on"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, capsys, flags, message):
    with pytest.raises(SystemExit, match="2"):
        run(tmp_path, *SMALL, *flags)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    "name", ["mnist_robust.json", "mnist_robust_runs.json", "mnist_robust.png"]
)
def test_another_file_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("[1]")
    with pytest.raises(SystemExit, match="2"):
        run(tmp_path, *SMALL)
    assert (tmp_path / name).read_text() == "[1]"
