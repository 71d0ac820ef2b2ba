"""The sampler and `attach` under Lightning and Accelerate, on one process."""

import pytest
import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader

from hibsa_torch import GroupBalancedSampler, HiBSA, RobustLoss
from tests.helpers import assert_near, assert_same_model, small_model
from tests.trainers import sampler_runs as runs

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:lightning.*"),
    pytest.mark.usefixtures("fresh_accelerate"),
]


@pytest.mark.parametrize("run", [runs.under_lightning, runs.under_accelerate])
@pytest.mark.parametrize(("workers", "follows"), [(0, False), (1, False), (0, True), (1, True)])
def test_a_resumed_run_has_the_batches_and_weights_of_the_unbroken_one(
    run, workers, follows, tmp_path
):
    rows, weights, *_ = run(tmp_path, None, workers, follows)
    assert len(rows) == 24
    assert rows[:12] != rows[12:]
    for stop in (9, 12, 17):
        resumed = run(tmp_path, stop, workers, follows)
        assert resumed[0] == rows[stop:]
        assert_near(resumed[1], weights, 0)


def test_the_callback_equals_the_plain_loop_and_logs_each_group(tmp_path):
    rows, weights, task = runs.under_lightning(tmp_path)
    model, robust = small_model(), RobustLoss(3)
    opt = HiBSA(torch.optim.AdamW(model.parameters(), 0.02), robust, rho="auto")
    for batch in rows:
        opt.step(lambda batch=batch: robust(runs.losses_of(model, batch), runs.GROUPS[batch]))
    assert_same_model(task.model, model)
    assert_near(weights, robust.weights, 0)
    logged, losses = task.fitted.callback_metrics, runs.losses_of(model, slice(None))
    means = [losses[group == runs.GROUPS].mean().item() for group in range(3)]
    assert [logged[f"val/{key}"] for key in (0, 1, 2, "worst")] == pytest.approx(
        [*means, max(means)]
    )
    assert logged["train/2/weight"] == weights[2]


def test_lightning_resumes_a_run_that_max_steps_stopped(tmp_path):
    rows = runs.under_lightning(tmp_path / "whole")[0]
    runs.under_lightning(tmp_path, max_steps=5)[2].fitted.save_checkpoint(tmp_path / "step=5.ckpt")
    resumed = runs.under_lightning(tmp_path, 5, max_steps=24, max_epochs=-1)[0]
    assert resumed == rows[5:]


def test_a_prepared_loader_is_fresh_after_an_early_exit_and_obeys_the_user():
    sampler, reference = (GroupBalancedSampler(runs.GROUPS, 4) for _ in range(2))
    loader = Accelerator(cpu=True).prepare(DataLoader(range(48), batch_sampler=sampler))
    assert next(iter(loader)).tolist() != next(iter(loader)).tolist()
    for each in (sampler, reference):
        each.set_epoch(5)
    for _ in range(2):
        assert [batch.tolist() for batch in loader] == list(reference)
