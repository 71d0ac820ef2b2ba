"""Lightning and Accelerate, against the plain loop."""

import subprocess
from functools import partial

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from lightning.pytorch import callbacks, loggers
from lightning.pytorch.plugins import MixedPrecision

from hibsa_torch import HiBSA, RobustLoss, attach
from tests.helpers import (
    ROOT,
    assert_near,
    assert_same_model,
    assert_same_run,
    batches,
    plain_loop,
    robust_setup,
    sample_losses,
    small_model,
    torchrun,
)
from tests.optimizer.test_players import Gan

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
    options = dict.fromkeys(quiet, False) | options
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **options)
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


def test_lightning_steps_on_the_earlier_micro_batches_if_the_last_returns_none():
    class Skipping(Task):
        def training_step(self, batch, index):
            return None if index % 2 else 2 * super().training_step(batch, index)

    data = batches(4)
    run, _ = fit(Skipping(), data, accumulate_grad_batches=2)
    assert_same_run(run, plain_loop(*robust_setup(), data[::2]))


@pytest.mark.parametrize("with_closure", [False, True])
def test_lightning_manual_optimization(with_closure):
    class Manual(Task):
        def training_step(self, batch, index):
            opt = self.optimizers()

            def closure():
                opt.zero_grad()
                self.manual_backward(Task.training_step(self, batch, index))

            opt.step(closure if with_closure else closure())

    task = Manual(torch.optim.AdamW)
    task.automatic_optimization = False
    whole = plain_loop(*robust_setup(wrap=torch.optim.AdamW), batches(4))
    assert_same_run(fit(task, batches(4))[0], whole)


def with_decay_split(params):
    params = list(params)
    return torch.optim.AdamW([{"params": params[::2]}, {"params": params[1::2], "weight_decay": 0}])


def test_lightning_runs_a_decay_split_once_and_monitors_its_rates(tmp_path):
    task, monitor = Task(with_decay_split), callbacks.LearningRateMonitor("step", True, True)
    options = {"logger": loggers.CSVLogger(tmp_path), "log_every_n_steps": 1}
    run, _ = fit(task, batches(4), callbacks=monitor, **options)
    assert_same_run(run, plain_loop(*robust_setup(wrap=with_decay_split), batches(4)))
    assert task.calls == 4
    assert [rates[-1] for rates in monitor.lrs.values()] == [0.001, 0.001, 0.03]


class Thaw(callbacks.BaseFinetuning):
    def freeze_before_training(self, task):
        self.freeze(task.model[0])

    def finetune_function(self, task, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(task.model[0], optimizer)


@pytest.mark.parametrize("stop", [1, 2])
def test_lightning_fine_tuning_resumes(tmp_path, stop):
    def task():
        return Task(lambda params: torch.optim.AdamW(p for p in params if p.requires_grad))

    fit(task(), batches(3), stop, callbacks=Thaw())[1].save_checkpoint(tmp_path / "half.ckpt")
    torch.load(tmp_path / "half.ckpt", weights_only=True)
    run, _ = fit(task(), batches(3), 3, tmp_path / "half.ckpt", callbacks=Thaw())
    assert_same_run(run, fit(task(), batches(3), 3, callbacks=Thaw())[0])


def test_lightnings_lr_finder_leaves_rho_and_the_weights_alone(tmp_path):
    task, finder = Task(torch.optim.SGD), callbacks.LearningRateFinder(num_training_steps=30)
    task.lr = 0.001
    run, _ = fit(task, batches(40), callbacks=finder, default_root_dir=tmp_path)
    assert [group["lr"] for group in run[2].param_groups] == [task.lr, 0.03]
    assert task.lr != 0.001
    reference = robust_setup(wrap=lambda params: torch.optim.SGD(params, task.lr))
    assert_same_run(run, plain_loop(*reference, batches(40)))


def test_lightning_on_two_processes(tmp_path):
    command = [*torchrun(2), "-m", "tests.trainers.lightning_ranks", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=240)
    model, robust, _ = plain_loop(*robust_setup(wrap=with_decay_split), batches(5))
    saved = torch.load(tmp_path / "end.ckpt")["state_dict"]
    assert_near(saved["robust.weights"], robust.weights, 1e-6)
    assert_near(saved["model.0.weight"], model[0].weight, 1e-6)


def test_an_optimizer_that_a_trainer_has_wrapped_is_refused(accelerator):
    inner = torch.optim.SGD(small_model().parameters())
    lightnings = lightning.pytorch.core.optimizer.LightningOptimizer(inner)
    for wrapped in (accelerator().prepare(inner), lightnings):
        with pytest.raises(ValueError, match="give HiBSA to the trainer"):
            HiBSA(wrapped, RobustLoss(2))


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


@pytest.mark.parametrize("attached", [False, True])
@pytest.mark.filterwarnings("ignore:Full backward hook is firing")
def test_opacus_is_refused_since_its_bound_would_not_hold(attached):
    import opacus

    model, robust = opacus.GradSampleModule(small_model()), RobustLoss(3)
    inner = torch.optim.SGD(model.parameters())
    private = {"noise_multiplier": 1.0, "max_grad_norm": 1.0, "expected_batch_size": 12}
    opt = opacus.optimizers.DPOptimizer(inner if attached else HiBSA(inner, robust), **private)
    if attached:
        attach(opt, robust)
    with pytest.raises(RuntimeError, match="breaks per-sample privacy"):
        plain_loop(model, robust, opt, batches(1))
    assert_same_model(model, small_model())


@pytest.mark.parametrize("wrap", [list, with_decay_split])
@pytest.mark.parametrize("zeroes", [False, True])
def test_lightning_takes_a_closure_that_leaves_backward_to_the_optimizer(wrap, zeroes):
    class Manual(Task):
        def training_step(self, batch, index):
            def closure():
                if zeroes:
                    self.zero_grad()
                return Task.training_step(self, batch, index)

            self.optimizers().step(closure=closure)

    task = Manual(wrap)
    task.automatic_optimization = False
    model, robust, opt = plain = robust_setup(wrap=None if wrap is list else wrap)
    for batch in batches(4):
        opt.step(lambda batch=batch: robust(sample_losses(model, batch), batch[2]))
    assert_same_run(fit(task, batches(4))[0], plain)


@pytest.mark.parametrize("scaled", [False, True])
def test_lightning_takes_a_loss_for_each_player(scaled):
    class Game(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.game, self.automatic_optimization = Gan(), False
            self.sides = torch.nn.ModuleList(self.game.sides)

        def training_step(self, _):
            first, second = (partial(self.backward_from, loss) for loss in self.game.losses)
            self.optimizers().step(first, max_closure=second, scaler=self.trainer.scaler)

        def backward_from(self, loss):
            with torch.autocast("cpu", enabled=False):
                self.manual_backward(loss())

        def configure_optimizers(self):
            return HiBSA(*self.game.adams)

    scaler = torch.amp.GradScaler("cpu")
    plugins = [MixedPrecision("16-mixed", "cpu", scaler)] if scaled else []
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, plugins=plugins, **quiet)
    trainer.fit(task := Game(), list(range(10)))
    assert_near(task.game.point(), Gan().by_hand(10), 1e-6)
