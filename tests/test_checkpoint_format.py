"""Files written by released versions must keep loading."""

import json
import shutil

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from hibsa_torch import schedules
from hibsa_torch.cli import main
from tests.format_runs import AUTO_STEPS, FOLDER, MNIST_FLAGS, AutoRun, Run
from tests.helpers import assert_near, assert_same_run, batches, plain_loop, robust_setup


@pytest.mark.parametrize("wrapped", [False, True])
def test_version_1_resumes(wrapped):
    saved, run = torch.load(FOLDER / "optimizer-v1.pt", weights_only=True)[wrapped], Run(wrapped)
    run.x.data.copy_(saved["x"])
    run.y.data.copy_(saved["y"])
    run.opt.load_state_dict(saved["optimizer"])
    assert_near(run.go(5), saved["five steps later"])


@pytest.mark.parametrize("start", ["scratch", "state dict", "pickle"])
def test_auto_keeps_the_iterates_of_version_1(start):
    saved, run = torch.load(FOLDER / "auto-v1.pt", weights_only=False), AutoRun()
    if start == "scratch":
        run.go(AUTO_STEPS)
    elif start == "pickle":
        vars(run).update(saved["pickled"])
    else:
        run.x.data.copy_(saved["x"])
        run.opt.load_state_dict(saved["optimizer"])
    assert_near(run.go(AUTO_STEPS), saved["twice as far"], 1e-9)


def test_version_1_of_the_mnist_command_resumes(tmp_path):
    checkpoint = shutil.copy(FOLDER / "mnist-v1.pt", tmp_path)
    assert (
        main([*MNIST_FLAGS, checkpoint, "--steps", "305", "--json", str(tmp_path / "r.json")]) == 0
    )
    history = json.loads((tmp_path / "r.json").read_text())["history"]
    assert [row["step"] for row in history] == [300, 305]
    assert min(history[-1]["test_accuracy"]) > 0.7  # five steps from scratch would give about 0


def run_from_scratch(wrap):
    return robust_setup(wrap=wrap, beta=schedules.PowerLaw(1, 0.5))


@pytest.mark.parametrize(("name", "wrap"), [("plain", None), ("AdamW", torch.optim.AdamW)])
def test_objects_that_version_1_pickled_whole_resume(name, wrap):
    saved = torch.load(FOLDER / "pickled-v1.pt", weights_only=False)
    whole = plain_loop(*run_from_scratch(wrap), batches(3) * 2)
    assert_same_run(plain_loop(*saved[name], batches(3)), whole, 1e-6)
    assert saved["constrained"](torch.ones(()), torch.ones(1), torch.ones(1)) == 1


@pytest.mark.skipif(torch.__version__ < "2.13", reason="version 1 needed torch 2.13")
@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
def test_a_distributed_checkpoint_of_version_1_resumes():
    """The loader demands every key of today's state dict from the files."""
    model, _, opt = run = run_from_scratch(torch.optim.AdamW)
    names = ("model_state_dict", "optim_state_dict")
    state = dict(zip(names, get_state_dict(model, opt), strict=True))
    dcp.load(state, checkpoint_id=FOLDER / "distributed-v1")
    set_state_dict(model, opt, **state)
    whole = plain_loop(*run_from_scratch(torch.optim.AdamW), batches(3) * 2)
    assert_same_run(plain_loop(*run, batches(3)), whole, 1e-6)
