"""Training with the sampler and a checkpoint after each batch, for one process or several."""

import lightning
import torch
from accelerate import Accelerator
from torch.utils.data import DataLoader

from hibsa_torch import GroupBalancedSampler, RobustLoss, attach
from hibsa_torch.stacks.accelerate import prepare_loader
from hibsa_torch.stacks.lightning import RobustCallback
from tests.helpers import small_model

GROUPS = (torch.arange(48) % 4).clamp(max=2)
INPUTS = torch.randn(48, 4, generator=torch.Generator().manual_seed(0))
EPOCHS, BATCHES = 2, 12


def losses_of(model, rows):
    return (model(INPUTS[rows]) - GROUPS[rows]).square()


def loader_for(robust, workers, follows):
    sampler = GroupBalancedSampler(GROUPS, 4, batches=BATCHES, shares=robust if follows else None)
    return DataLoader(range(48), batch_sampler=sampler, num_workers=workers)


class Task(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model, self.robust, self.rows = small_model(), RobustLoss(3), []

    def training_step(self, rows):
        self.rows.append(rows.tolist())
        return self.robust(losses_of(self.model, rows), GROUPS[rows])

    def validation_step(self, rows):
        self.robust(losses_of(self.model, rows), GROUPS[rows])

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 0.02)


def under_lightning(folder, stop=None, workers=0, follows=False, **options):
    """Return the batches and the weights of a whole run, or of one resumed after `stop` steps."""
    task = Task()
    saving = lightning.pytorch.callbacks.ModelCheckpoint(
        folder, "{step}", save_top_k=-1, every_n_train_steps=1, enable_version_counter=False
    )
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    callbacks = [RobustCallback(task.robust), saving]
    options = quiet | {"max_epochs": EPOCHS, "log_every_n_steps": 1} | options
    task.fitted = lightning.Trainer(accelerator="cpu", callbacks=callbacks, **options)
    loader = loader_for(task.robust, workers, follows)
    next(iter(loader))
    resume = stop and folder / f"step={stop}.ckpt"
    task.fitted.fit(task, loader, DataLoader(range(48), 5), ckpt_path=resume)
    return task.rows, task.robust.weights, task


def under_accelerate(folder, stop=None, workers=0, follows=False):
    accelerator, robust, seen = Accelerator(cpu=True), RobustLoss(3), []
    model = small_model()
    model, opt = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), 0.02))
    handle, loader = (
        attach(opt, robust),
        prepare_loader(accelerator, loader_for(robust, workers, follows)),
    )
    accelerator.register_for_checkpointing(robust)
    if stop:
        accelerator.load_state(folder / str(stop))
    while handle.iteration < EPOCHS * BATCHES:
        for rows in loader:
            seen.append(rows.tolist())
            accelerator.backward(robust(losses_of(model, rows), GROUPS[rows]))
            opt.step()
            opt.zero_grad()
            if not stop:
                accelerator.save_state(folder / str(handle.iteration))
    accelerator.wait_for_everyone()
    return seen, robust.weights
