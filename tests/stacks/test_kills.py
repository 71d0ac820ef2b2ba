"""Runs of `hibsa mnist` that are killed at a random moment."""

import random
import subprocess
import sys
import time

import psutil
import pytest
import torch

from tests.helpers import torchrun


def command(launcher, checkpoint, steps):
    flags = f"--sample --quiet --steps {steps} --checkpoint-every 2 --resume --checkpoint"
    return [*launcher, "-m", "hibsa_torch", "mnist", *flags.split(), checkpoint]


def wait_for_a_random_moment(process, checkpoint):
    deadline = time.monotonic() + 120
    while not checkpoint.exists():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)
    time.sleep(random.uniform(0, 0.2))  # saves take much of the time, so this often hits one


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_killed_run_resumes_to_the_same_bits(tmp_path, ranks):
    launcher = [sys.executable] if ranks == 1 else [*torchrun(2), "--max-restarts=1"]
    whole, killed, steps = tmp_path / "whole.pt", tmp_path / "killed.pt", 300
    subprocess.run(command(launcher, whole, steps), check=True, timeout=240)
    with subprocess.Popen(command(launcher, killed, steps)) as process:
        wait_for_a_random_moment(process, killed)
        (process if ranks == 1 else random.choice(psutil.Process(process.pid).children())).kill()
        assert 0 < torch.load(killed)["optimizer"]["param_groups"][0]["iteration"] < steps
        if ranks == 2:  # torchrun starts both ranks again
            assert process.wait(timeout=240) == 0
    if ranks == 1:
        subprocess.run(command(launcher, killed, steps), check=True, timeout=240)
    ours, theirs = torch.load(killed), torch.load(whole)
    torch.testing.assert_close(ours["model"], theirs["model"], atol=0, rtol=0)
    assert ours["history"] == theirs["history"]
