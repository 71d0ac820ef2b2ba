"""Hugging Face's Trainer with a tiny random model, against the plain loop."""

import peft
import pytest
import torch
import transformers
from accelerate.state import AcceleratorState, GradientState
from torch.nn.functional import cross_entropy

from hibsa_torch import HiBSA, RobustLoss
from tests.helpers import assert_near, assert_same_run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(peft|torch.utils.data).*")

CONFIG = transformers.BertConfig(
    vocab_size=20,
    hidden_size=8,
    num_hidden_layers=1,
    num_attention_heads=1,
    intermediate_size=8,
    num_labels=3,
    hidden_dropout_prob=0,
    attention_probs_dropout_prob=0,
)
TOKENS = torch.randint(20, (48, 5), generator=torch.Generator().manual_seed(0))
LABELS, GROUPS = torch.arange(48) % 3, (torch.arange(48) % 5 == 0).long()


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


class RobustTrainer(transformers.Trainer):
    """A trainer that a user has written around `HiBSA`."""

    def __init__(self, *args, robust, **kwargs):
        super().__init__(*args, **kwargs)
        self.robust = robust
        self.model_accepts_loss_kwargs = False

    def compute_loss(self, model, inputs, return_outputs=False, **_):
        labels, groups = inputs.pop("labels"), inputs.pop("groups")
        outputs = model(**inputs)
        loss = self.robust(cross_entropy(outputs.logits, labels, reduction="none"), groups)
        return (loss, outputs) if return_outputs else loss


def start(lora, wrap=torch.optim.AdamW):
    torch.manual_seed(0)
    model, robust = transformers.BertForSequenceClassification(CONFIG), RobustLoss(2)
    if lora:
        model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=2))
    return model, robust, HiBSA(wrap(p for p in model.parameters() if p.requires_grad), robust)


def with_trainer(run, folder, resume=None, **options):
    arguments = transformers.TrainingArguments(
        output_dir=folder,
        use_cpu=True,
        per_device_train_batch_size=6,
        gradient_accumulation_steps=2,
        max_grad_norm=0.1,
        num_train_epochs=1,
        remove_unused_columns=False,
        train_sampling_strategy="sequential",
        save_steps=2,
        disable_tqdm=True,
        report_to=[],
        **options,
    )
    rows = [
        {"input_ids": tokens, "labels": label, "groups": group}
        for tokens, label, group in zip(TOKENS, LABELS, GROUPS, strict=True)
    ]
    trainer = RobustTrainer(
        run[0], arguments, train_dataset=rows, optimizers=(run[2], None), robust=run[1]
    )
    trainer.train(resume_from_checkpoint=resume)
    return run


def with_plain_loop(run, schedule="linear", **options):
    model, robust, opt = run
    scheduler = transformers.get_scheduler(schedule, opt, 0, 4, options)
    for step in torch.arange(48).view(4, 2, 6):
        opt.zero_grad()
        for rows in step:
            losses = cross_entropy(model(TOKENS[rows]).logits, LABELS[rows], reduction="none")
            (robust(losses, GROUPS[rows]) / 2).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        opt.step()
        scheduler.step()
    return run


@pytest.mark.parametrize("lora", [False, True])
def test_equals_the_plain_loop_with_accumulation_clipping_and_a_resume(lora, tmp_path):
    expected = with_plain_loop(start(lora))
    assert expected[1].weights[0] != 0.5
    assert_same_run(with_trainer(start(lora), tmp_path), expected)
    assert_same_run(with_trainer(start(lora), tmp_path, str(tmp_path / "checkpoint-2")), expected)


@pytest.mark.parametrize(
    ("name", "options"), [("polynomial", {}), ("cosine_with_min_lr", {"min_lr": 1e-4})]
)
def test_schedulers_that_read_the_defaults(name, options, tmp_path):
    run = with_trainer(
        start(False, list), tmp_path, lr_scheduler_type=name, lr_scheduler_kwargs=options
    )
    assert_same_run(run, with_plain_loop(start(False, list), name, **options))


class WithLoss(transformers.BertForSequenceClassification):
    def __init__(self, config):
        super().__init__(config)
        self.robust = RobustLoss(4)
        self.post_init()


def test_from_pretrained_starts_a_new_loss_and_keeps_a_saved_one(tmp_path):
    transformers.BertForSequenceClassification(CONFIG).save_pretrained(tmp_path)
    model = WithLoss.from_pretrained(tmp_path, dtype=torch.bfloat16)
    torch.testing.assert_close(model.robust.state_dict(), RobustLoss(4).state_dict())
    model.robust.weights.copy_(torch.tensor([0.1, 0.2, 0.3, 0.4]))
    model.save_pretrained(tmp_path)
    loaded = WithLoss.from_pretrained(tmp_path).robust
    assert_near(loaded.weights, [0.1, 0.2, 0.3, 0.4], 0)
    assert not loaded.ledger.mailbox.is_meta
