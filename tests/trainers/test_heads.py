"""For every kind of head, the trainer takes the model's own loss."""

import warnings

import datasets
import pytest
import torch
import transformers
import trl
from torch.nn.utils import parameters_to_vector

from hibsa_torch import ConstrainedLoss, RobustLoss
from hibsa_torch.stacks.huggingface import RobustTrainer, WorstGroupMixin
from hibsa_torch.stacks.trl import RobustSFTTrainer
from tests.helpers import assert_near
from tests.trainers import heads
from tests.trainers.huggingface_runs import TOKENIZER

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:(peft|torch.utils.data).*"),
    pytest.mark.usefixtures("fresh_accelerate"),
]
QUIET = {"use_cpu": True, "disable_tqdm": True, "report_to": [], "save_strategy": "no"}
ONE_STEP = QUIET | {"max_steps": 1, "optim": "sgd", "learning_rate": 0.1, "max_grad_norm": 0}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trainer_for(head, kind=RobustTrainer, groups="a", size=8, arguments=None, **options):
    model, rows = heads.start(head, groups)
    sizes = {"per_device_train_batch_size": size, "gradient_accumulation_steps": 8 // size}
    settings = ONE_STEP | sizes | {"per_device_eval_batch_size": 3} | (arguments or {})
    config = transformers.Seq2SeqTrainingArguments(**{"output_dir": "run"} | settings)
    if issubclass(kind, WorstGroupMixin):
        options = {"group_column": "kind", "sampling": "trainer"} | options
    options = {"train_dataset": rows, "eval_dataset": rows} | options
    return kind(model, config, data_collator=heads.collate, **options)


def step_of(trainer):
    before = parameters_to_vector(trainer.model.parameters()).detach()
    loss = trainer.train().training_loss
    step = parameters_to_vector(trainer.model.parameters()).detach() - before
    return loss, step / step.norm(), step.norm().item()


def assert_same_step(first, second):
    assert (first[0], first[2]) == pytest.approx((second[0], second[2]), rel=1e-4)
    assert_near(first[1], second[1], 2e-5)


@pytest.mark.parametrize("size", [8, 2, 1])
@pytest.mark.parametrize("head", heads.HEADS)
def test_with_one_group_it_is_the_stock_trainer_on_the_joined_batch(head, size):
    stock, ours = trainer_for(head, transformers.Trainer), trainer_for(head, size=size)
    assert_same_step(step_of(ours), step_of(stock))
    theirs, found = (trainer.predict(trainer.eval_dataset) for trainer in (stock, ours))
    assert found.metrics["test_loss"] == pytest.approx(theirs.metrics["test_loss"], rel=1e-4)
    torch.testing.assert_close(found.predictions, theirs.predictions, atol=1e-4, rtol=0)


@pytest.mark.parametrize("size", [8, 2])
@pytest.mark.parametrize("head", heads.HEADS)
def test_with_two_groups_each_has_the_models_loss_on_its_rows(head, size):
    model, rows = heads.start(head, "aab")
    losses = []
    for name in "ab":
        own = [{k: v for k, v in r.items() if k != "kind"} for r in rows if r["kind"] == name]
        outputs = model(**heads.collate(own))
        loss = outputs["loss"] if isinstance(outputs, dict) else outputs[0]
        losses.append(loss / len(own) if head == "speech, summed" else loss)
    whole = sum(losses) / 2 * (8 if head == "speech, summed" else 1)
    parts = torch.autograd.grad(whole, list(model.parameters()), materialize_grads=True)
    step = -0.1 * parameters_to_vector([part.contiguous() for part in parts])
    trainer = trainer_for(head, groups="aab", size=size)
    found = trainer.evaluate()
    expected = [loss.item() for loss in losses]
    assert [found["eval_a_loss"], found["eval_b_loss"]] == pytest.approx(expected, rel=1e-4)
    assert_same_step(step_of(trainer), (whole.item(), step / step.norm(), step.norm().item()))


def test_dropout_draws_the_stock_trainers_random_numbers():
    steps = []
    for kind in (transformers.Trainer, RobustTrainer):
        trainer = trainer_for("speech", kind)
        trainer.model.dropout.p = 0.5
        steps.append(step_of(trainer))
    assert_same_step(*steps)


def smoothed(outputs, labels, num_items_in_batch):
    return (outputs.logits.logsumexp(-1) * (labels != -100)).square().sum() / num_items_in_batch


@pytest.mark.parametrize(
    "options", [{"arguments": {"label_smoothing_factor": 0.2}}, {"compute_loss_func": smoothed}]
)
def test_the_trainers_own_changes_to_the_loss_are_kept(options):
    stock = trainer_for("masked", transformers.Trainer, **options)
    assert_same_step(step_of(trainer_for("masked", size=2, **options)), step_of(stock))


@pytest.mark.parametrize("options", [{}, {"loss_type": "dft"}, {"router_aux_loss_coef": 3.0}])
@pytest.mark.parametrize("groups", ["a", "ab"])
def test_what_trl_adds_is_kept(options, groups):
    def run(kind, **own):
        torch.manual_seed(0)
        sizes = heads.TEXT | {"num_key_value_heads": 1, "num_local_experts": 4}
        config = transformers.MixtralConfig(**sizes, router_aux_loss_coef=0.0)
        rows = [
            {"input_ids": [1 + i, 7, 9 + i, 3], "kind": groups[i % len(groups)]} for i in range(8)
        ]
        trainer = kind(
            transformers.MixtralForCausalLM(config),
            trl.SFTConfig("run", **ONE_STEP, bf16=False, **options),
            train_dataset=datasets.Dataset.from_list(rows),
            processing_class=TOKENIZER,
            **own,
        )
        return step_of(trainer), trainer.state.log_history[-1]["entropy"]

    stock, ours = (
        run(trl.SFTTrainer),
        run(RobustSFTTrainer, group_column="kind", sampling="trainer"),
    )
    assert_same_step(ours[0], stock[0])  # the groups have equally many tokens
    assert ours[1] == pytest.approx(stock[1], rel=1e-4)


def test_a_score_of_your_own():
    class Absolute(RobustTrainer):
        def score(self, outputs, labels):
            losses = (outputs.logits - labels[:, None]).abs()
            return losses, torch.ones_like(losses, dtype=torch.bool), None

    trainer = trainer_for("regression", Absolute, "ab", size=2)
    batch = heads.collate(
        [{k: v for k, v in r.items() if k != "kind"} for r in trainer.eval_dataset]
    )
    errors = (trainer.model(**batch).logits[:, 0] - batch["labels"]).abs()
    assert trainer.evaluate()["eval_b_loss"] == pytest.approx(errors[1::2].mean().item())
    assert step_of(trainer)[0] == pytest.approx(errors.mean().item())


def test_refusals():
    with pytest.raises(TypeError, match="robust must be a RobustLoss"):
        trainer_for("classes", robust=ConstrainedLoss(1))
    trainer = trainer_for("soft labels")
    trainer.model.loss = lambda logits, _: logits
    with pytest.raises(ValueError, match="override `score`"):
        trainer.train()

    class Bypassing(RobustTrainer):
        def compute_loss(self, model, inputs, **_):
            return model(inputs["features"], inputs["labels"])[0]

    with pytest.raises(RuntimeError, match="the groups have no effect"):
        trainer_for("soft labels", Bypassing, arguments={"max_steps": 2}).train()


def test_generation_gives_each_groups_loss_and_metrics():
    class Generating(WorstGroupMixin, transformers.Seq2SeqTrainer):
        pass

    options = {"groups": "aab", "compute_metrics": lambda found: {"rows": len(found.predictions)}}
    plain = trainer_for("sequence to sequence", groups="aab").evaluate()
    arguments = {"predict_with_generate": True, "generation_max_length": 4}
    found = trainer_for(
        "sequence to sequence", Generating, arguments=arguments, **options
    ).evaluate()
    assert (found["eval_rows"], found["eval_b_rows"]) == (8, 2)
    assert found["eval_b_loss"] == pytest.approx(plain["eval_b_loss"])


def test_held_out_data_with_a_new_group_or_none():
    trainer = trainer_for("classes", groups="ab")
    rows, plain = trainer.eval_dataset, trainer.evaluate()
    new = [row | {"kind": "c"} for row in rows[1::2]]
    found = trainer.evaluate({"new": new, "none": [dict(list(r.items())[:-1]) for r in rows]})
    assert found["eval_new_c_loss"] == found["eval_new_worst_loss"]
    assert found["eval_new_c_loss"] == pytest.approx(plain["eval_b_loss"])
    assert found["eval_none_loss"] == plain["eval_loss"]


class Counter:
    rows = 0

    def __call__(self, found, compute_result):
        self.rows += len(found.label_ids)
        rows, self.rows = self.rows, 0 if compute_result else self.rows
        return {"accuracy": rows}


@pytest.mark.parametrize(
    ("arguments", "compute"),
    [
        ({"include_for_metrics": ["inputs"]}, lambda found: {"accuracy": len(found.inputs)}),
        ({"include_for_metrics": ["loss"]}, lambda found: {"accuracy": len(found.losses)}),
        ({"eval_do_concat_batches": False}, lambda f: {"accuracy": sum(map(len, f.predictions))}),
        ({"batch_eval_metrics": True}, Counter()),
    ],
)
def test_every_way_of_calling_compute_metrics(arguments, compute):
    trainer = trainer_for("classes", groups="aab", arguments=arguments, compute_metrics=compute)
    found = trainer.evaluate()
    assert [found[f"eval_{key}accuracy"] for key in ("", "a_", "b_", "worst_")] == [8, 6, 2, 2]


def test_the_label_as_the_group_with_a_metric_that_needs_two_classes():
    def spread(found):
        return {"spread": 1 / int(found.label_ids.max() - found.label_ids.min())}

    trainer = trainer_for("classes", group_column="labels", compute_metrics=spread)
    trainer.train()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = trainer.evaluate()
    assert "without metrics" in str(caught[-1].message)
    assert found["eval_spread"] == 0.5
    assert found["eval_worst_accuracy"] == min(found[f"eval_{c}_accuracy"] for c in range(3))


def test_a_new_trial_starts_afresh():
    trainer = RobustTrainer(
        model_init=lambda: heads.start("classes")[0],
        args=transformers.TrainingArguments("run", **QUIET, max_steps=6, learning_rate=0.03),
        train_dataset=heads.start("classes", "ab")[1],
        data_collator=heads.collate,
        group_column="kind",
        robust=RobustLoss(["a", "b"]),
        attach_options={"rho": 0.1},
    )
    ends = [trainer.train() and trainer.robust.weights.tolist() for _ in range(2)]
    assert ends[0] == ends[1] != [0.5, 0.5]
