"""The ready-made trainers, against loops and sums that are written out."""

import pytest
import torch
import transformers

from hibsa_torch import HiBSA, RobustLoss
from tests.helpers import assert_near, assert_same_model
from tests.trainers import huggingface_runs as runs

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:(peft|torch.utils.data).*"),
    pytest.mark.usefixtures("fresh_accelerate"),
]
KINDS = ["classes", "padded", "flattened", "sft", "packed"]


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_training_equals_the_plain_loop_at_the_trainers_rate(kind, tmp_path):
    arguments = {"train_sampling_strategy": "sequential", "max_steps": 5, "optim": "sgd"}
    trainer = runs.trainer_for(kind, tmp_path, arguments=arguments | {"max_grad_norm": 0.5})
    trainer.train()
    model, robust, rows = (
        runs.model_for(kind),
        RobustLoss(["plain", "rich"], floor=0.5),
        list(runs.rows_for(kind)),
    )
    opt = HiBSA(torch.optim.SGD(model.parameters(), 0.03), robust, rho="auto")
    schedule = transformers.get_linear_schedule_with_warmup(opt, 0, 5)
    for start in range(0, 40, 8):
        opt.zero_grad()
        part = rows[start : start + 8]
        losses = runs.losses_by_hand(model, kind, part)
        groups = [row["source"] for row, own in zip(part, losses, strict=True) for _ in own]
        robust(torch.cat(losses), groups).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        opt.step()
        schedule.step()
    assert_same_model(trainer.model, model, 1e-5)
    assert_near(trainer.robust.weights, robust.weights, 1e-4)
    assert abs(robust.weights[0] - 0.5) > 1e-3
    assert "groups/rich/weight" in trainer.state.log_history[0]


@pytest.mark.parametrize("kind", KINDS)
def test_evaluation_gives_each_groups_mean_in_any_order(kind, tmp_path):
    backwards = runs.rows_for(kind)[::-1] if kind == "classes" else runs.rows_for(kind).shuffle(1)
    trainer = runs.trainer_for(kind, tmp_path, eval_dataset=backwards)
    trainer.train()
    found, expected = trainer.evaluate(), runs.means_by_hand(trainer.model, kind)
    assert [found["eval_plain_loss"], found["eval_rich_loss"]] == pytest.approx(expected, abs=1e-5)
    assert found["eval_worst_loss"] == pytest.approx(max(expected), abs=1e-5)


def test_the_users_metrics_are_given_for_each_group(tmp_path):
    def metrics(found):
        return {"hits": (found.predictions.argmax(1) == found.label_ids).sum()}

    trainer = runs.trainer_for("classes", tmp_path, compute_metrics=metrics)
    found = trainer.evaluate()
    assert found["eval_plain_hits"] + found["eval_rich_hits"] == found["eval_hits"] > 0
    assert found["eval_rich_accuracy"] == pytest.approx(found["eval_rich_hits"] / 16)
    unlabelled = [{"input_ids": [1, 2], "source": "rich"}]
    assert trainer.predict(unlabelled).predictions.shape == (1, 3)


@pytest.mark.parametrize(
    ("kind", "sampling", "workers"),
    [("classes", "balanced", 1), ("padded", "weights", 1), ("packed", "balanced", 0)],
)
def test_a_resume_with_lora_has_the_same_bits(kind, sampling, workers, tmp_path):
    def start():
        arguments = {"dataloader_num_workers": workers}
        return runs.trainer_for(kind, tmp_path, True, arguments, sampling=sampling)

    whole = runs.trained(first := start())
    epoch = first.state.global_step // 2
    for step in (1, epoch, epoch + 1):
        assert_near(runs.trained(start(), str(tmp_path / f"checkpoint-{step}")), whole, 0)


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="group_column='site' is not among"):
        runs.trainer_for("padded", tmp_path, group_column="site")
    with pytest.raises(ValueError, match="have the group 'rich', but `robust` not"):
        runs.trainer_for("padded", tmp_path, robust=RobustLoss(["plain", "other"]))
