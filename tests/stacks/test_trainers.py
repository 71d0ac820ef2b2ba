"""Lightning and Accelerate, against the plain loop."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState

from hibsa_torch import HiBSA, RobustLoss
from tests.helpers import (
    assert_near,
    assert_same_model,
    assert_same_run,
    batches,
    plain_loop,
    robust_setup,
    sample_losses,
    small_model,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning.*")


class Task(lightning.LightningModule):
    def __init__(self, wrap=list):
        super().__init__()
        self.model, self.robust, self.wrap, self.calls = small_model(), RobustLoss(3), wrap, 0

    def training_step(self, batch, index):
        self.calls += 1
        return self.robust(sample_losses(self.model, batch), batch[2])

    def validation_step(self, batch, index):
        self.log("loss", self.robust(sample_losses(self.model, batch), batch[2]), batch_size=12)

    def configure_optimizers(self):
        lr = 0.05 if self.wrap is list else None
        return HiBSA(self.wrap(self.parameters()), self.robust, lr, 0.03, recenter=0.1)


def fit(task, data, epochs=1, resume=None, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, **dict.fromkeys(quiet, False), **options
    )
    loader = torch.utils.data.DataLoader(data, batch_size=None)
    trainer.fit(task, loader, loader, ckpt_path=resume)
    return (task.model, task.robust, trainer.optimizers[0]), trainer


def test_lightning_equals_the_plain_loop_at_one_forward_a_step():
    task = Task()
    assert_same_run(fit(task, batches(6))[0], plain_loop(*robust_setup(), batches(6)))
    assert task.calls == 6


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_lightning_mixed_precision(precision):
    # Given a name, Lightning would swap float16 for bfloat16 on the CPU and drop the scaler.
    scaler = torch.amp.GradScaler("cpu", 256.0) if precision == "16-mixed" else None
    plugin = lightning.pytorch.plugins.MixedPrecision(precision, "cpu", scaler)
    run, _ = fit(Task(), batches(6), plugins=plugin)
    assert_same_run(run, plain_loop(*robust_setup(), batches(6)), torch.finfo(torch.bfloat16).eps)


def test_lightning_accumulates_and_clips():
    model, robust, opt = reference = robust_setup()
    for index, batch in enumerate(batches(6)):
        (robust(sample_losses(model, batch), batch[2]) / 2).backward()
        if index % 2:
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            opt.step()
            opt.zero_grad()
    run, _ = fit(Task(), batches(6), accumulate_grad_batches=2, gradient_clip_val=0.1)
    assert_same_run(run, reference)


def test_lightning_resumes(tmp_path):
    _, trainer = fit(Task(torch.optim.AdamW), batches(3))
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    run, _ = fit(Task(torch.optim.AdamW), batches(3), 2, tmp_path / "half.ckpt")
    assert_same_run(run, plain_loop(*robust_setup(wrap=torch.optim.AdamW), batches(3) * 2))


def test_lightning_skips_a_batch_that_returns_none():
    class Skipping(Task):
        def training_step(self, batch, index):
            return None if index == 1 else super().training_step(batch, index)

    data = batches(3)
    assert_same_run(fit(Skipping(), data)[0], plain_loop(*robust_setup(), data[::2]))


@pytest.fixture
def accelerator():
    yield lambda **options: Accelerator(cpu=True, **options)
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def accelerated(accelerator, data, with_closure=False, before=None):
    model, robust, plain = robust_setup(wrap=torch.optim.AdamW)
    prepared, opt = accelerator.prepare(model, plain)
    if before:
        before()
    for batch in data:

        def closure(batch=batch):
            accelerator.backward(robust(sample_losses(prepared, batch), batch[2]))

        with accelerator.accumulate(prepared):
            if not with_closure:
                closure()
            opt.step(closure if with_closure else None)
            opt.zero_grad()
    return model, robust, plain


@pytest.mark.parametrize(("precision", "tol"), [("no", 0.0), ("bf16", 2**-7)])
@pytest.mark.parametrize("with_closure", [False, True])
def test_accelerate_equals_the_plain_loop(accelerator, precision, tol, with_closure):
    run = accelerated(accelerator(mixed_precision=precision), batches(6), with_closure)
    assert_same_run(run, plain_loop(*robust_setup(wrap=torch.optim.AdamW), batches(6)), tol)


def test_accelerate_accumulates(accelerator):
    twice = [batch for batch in batches(3) for _ in range(2)]
    run = accelerated(accelerator(gradient_accumulation_steps=2), twice)
    assert_same_run(run, plain_loop(*robust_setup(wrap=torch.optim.AdamW), batches(3)), 1e-6)


def test_accelerate_resumes(accelerator, tmp_path):
    first, second, data = accelerator(), accelerator(), batches(6)
    accelerated(first, data[:3])
    first.save_state(tmp_path)
    model, robust, _ = accelerated(second, data[3:], before=lambda: second.load_state(tmp_path))
    whole = plain_loop(*robust_setup(wrap=torch.optim.AdamW), data)
    assert_same_model(model, whole[0])
    assert_near(robust.weights, whole[1].weights, 0)
