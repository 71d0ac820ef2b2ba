"""Keeps a `GroupBalancedSampler` in step with Lightning, whose entry point loads this.

Lightning saves no sampler, and starts the loader's workers before it announces the first epoch.
"""

import sys
from functools import cache
from typing import Any

import torch

from ..sampler import GroupBalancedSampler


def callback() -> Any:
    """Return the callback, as one of each Lightning package that is in use."""
    packages = (sys.modules.get(name) for name in ("lightning.pytorch", "pytorch_lightning"))
    return _class_for(*(package.Callback for package in packages if package is not None))()


@cache
def _class_for(*bases: type) -> type:
    return type("ResumeGroupSampler", (_Resume, *bases), {})


class _Resume:
    def __init__(self) -> None:
        self._samplers: list[GroupBalancedSampler] = []
        self._saved: list[dict[str, Any]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return callback, ()

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        """The position follows from Lightning's counts, but not the weights that were followed."""
        # With a `state_dict`, Lightning would refuse a list that has been through two Trainers.
        states = [sampler.state_dict(sampler.position) for sampler in self._samplers]
        if "callbacks" in checkpoint and any("shares" in state for state in states):
            checkpoint["callbacks"][type(self).__name__] = {"samplers": states}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._saved = state["samplers"]

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self._samplers, saved, self._saved = _samplers_in(trainer.train_dataloader), self._saved, []
        if not self._samplers or (not trainer.ckpt_path and self._samplers[0].was_restored):
            return
        epoch, done = _next_batch(trainer)
        for place, sampler in enumerate(self._samplers):
            if saved[place:]:
                sampler.load_state_dict(saved[place])
            sampler.position = epoch * sampler.batches + done % sampler.batches
            sampler.sampler.set_epoch(trainer.current_epoch)
        # The workers fetch batches before any callback runs, and Lightning has no way to rewind.
        with torch.random.fork_rng(devices=[]):  # a loader draws a seed for each pass
            iter(trainer.fit_loop._data_fetcher)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        for sampler in self._samplers:
            sampler.sampler.epoch = None


def _next_batch(trainer: Any) -> tuple[int, int]:
    """Return the epoch of the batches to come, and how many of its batches are done."""
    progress, length = trainer.fit_loop.epoch_loop.batch_progress, trainer.num_training_batches
    if not trainer.ckpt_path or not 0 < length < float("inf"):
        return trainer.current_epoch, 0
    # A run that `max_steps` stopped within an epoch finishes it under the next number.
    epoch, done = divmod(progress.total.processed, length)
    if done == progress.current.processed % length:
        return epoch, done
    return trainer.current_epoch, progress.current.processed % length


def _samplers_in(loaders: Any) -> list[GroupBalancedSampler]:
    if isinstance(loaders, dict):
        loaders = list(loaders.values())
    if isinstance(loaders, list | tuple):
        return [sampler for loader in loaders for sampler in _samplers_in(loader)]
    sampler = getattr(loaders, "batch_sampler", None)
    return [sampler] if isinstance(sampler, GroupBalancedSampler) else []
