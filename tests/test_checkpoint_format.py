"""Files written by released versions must keep loading."""

import json
import shutil

import pytest
import torch

from hibsa_torch.cli import main
from tests.format_runs import FOLDER, MNIST_FLAGS, Run
from tests.helpers import assert_near


@pytest.mark.parametrize("wrapped", [False, True])
def test_version_1_resumes(wrapped):
    saved, run = torch.load(FOLDER / "optimizer-v1.pt", weights_only=True)[wrapped], Run(wrapped)
    run.x.data.copy_(saved["x"])
    run.y.data.copy_(saved["y"])
    run.opt.load_state_dict(saved["optimizer"])
    assert_near(run.go(5), saved["five steps later"])


def test_version_1_of_the_mnist_command_resumes(tmp_path):
    checkpoint = shutil.copy(FOLDER / "mnist-v1.pt", tmp_path)
    assert (
        main([*MNIST_FLAGS, checkpoint, "--steps", "305", "--json", str(tmp_path / "r.json")]) == 0
    )
    history = json.loads((tmp_path / "r.json").read_text())["history"]
    assert [row["step"] for row in history] == [300, 305]
    assert min(history[-1]["test_accuracy"]) > 0.7  # five steps from scratch would give about 0
