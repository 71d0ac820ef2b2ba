"""Outside trainers on two gloo processes."""

import subprocess

import pytest
import torch

from tests.helpers import ROOT, assert_near, torchrun
from tests.trainers import rank_jobs
from tests.trainers.test_heads import assert_same_step

pytestmark = pytest.mark.xdist_group("trainers' ranks")


def launch(job, folder):
    command = [*torchrun(2), "-m", "tests.trainers.rank_jobs", job, folder]
    subprocess.run(command, cwd=ROOT, check=True, timeout=400)
    return [torch.load(folder / f"rank{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.fixture(scope="module")
def attached(tmp_path_factory):
    return launch("attached", tmp_path_factory.mktemp("attached"))


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    return launch("resumed", tmp_path_factory.mktemp("resumed"))


@pytest.mark.parametrize("stack", rank_jobs.STACKS)
def test_attach_equals_the_plain_loop(attached, stack):
    for rank in attached:
        assert_near(rank[stack], rank_jobs.plain(), 1e-5)


def test_group_means_count_a_repeated_sample_once(attached):
    assert [rank["means"] for rank in attached] == [{"0": 3, "1": 3, "worst": 3, "mean": 3}] * 2


@pytest.mark.parametrize("trainer", ["Accelerate", "Lightning"])
def test_the_ranks_split_the_batches_and_resume(resumed, trainer):
    assert resumed[0][trainer][0][0] != resumed[1][trainer][0][0]
    for (rows, weights), *later in (rank[trainer] for rank in resumed):
        assert [run[0] for run in later] == [rows[stop:] for stop in (9, 12, 17)]
        assert_near(torch.stack([run[1] for run in later]), weights.expand(3, -1), 0)


@pytest.mark.parametrize("kind", ["padded", "packed"])
def test_hugging_face_resumes_from_every_step_and_evaluates_each_row_once(resumed, kind):
    for rank in resumed:
        ends, (found, expected) = torch.stack(rank[kind]), rank[kind, "means"]
        assert_near(ends, resumed[0][kind][0].expand_as(ends), 0)
        assert [found["eval_plain_loss"], found["eval_rich_loss"]] == pytest.approx(
            expected, abs=1e-5
        )


@pytest.fixture(scope="module")
def heads(tmp_path_factory):
    return launch("heads", tmp_path_factory.mktemp("heads"))


@pytest.mark.filterwarnings("ignore::UserWarning:torch.utils.data.*")
@pytest.mark.usefixtures("fresh_accelerate")
@pytest.mark.parametrize("head", rank_jobs.JOINED_HEADS)
def test_hugging_face_takes_the_step_of_the_joined_batch(heads, head, tmp_path):
    step, loss = rank_jobs.head_run(head, 8, tmp_path)
    for size in (2, 4):
        steps, losses = zip(*(rank[head, size] for rank in heads), strict=True)
        assert_same_step(((steps[0][0] + steps[1][0]) / 2, *steps[0][1:]), step)
        assert losses == pytest.approx((loss, loss), rel=1e-4)
