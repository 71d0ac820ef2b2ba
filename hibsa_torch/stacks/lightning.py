"""Worst-group training under Lightning, with the module's own optimizer."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ..evaluation import GroupMeans
from ..losses import RobustLoss
from ..optimizer import Attachment, attach
from ..optimizer.wrappable import drives

_PACKAGES = ("lightning.pytorch", "pytorch_lightning")
# A Trainer takes only the callbacks of its own package.
_CALLBACKS = [import_module(name).Callback for name in _PACKAGES if find_spec(name.split(".")[0])]
if not _CALLBACKS:
    raise ImportError("hibsa_torch.stacks.lightning needs lightning or pytorch_lightning")


class RobustCallback(*_CALLBACKS):  # type: ignore[misc]
    """Attaches a `RobustLoss`, logs its weights, evaluates each group, and saves its state.

    Call the loss in `training_step`. If `validation_step` or `test_step` calls it too, each group's
    mean over the whole loader is logged as "val/<name>" or "test/<name>", with "val/worst". Of
    several such callbacks, the second puts "loss1/" before its keys, and so on.

    Args:
        loss: the loss, which may be a part of the `LightningModule` or stand outside it.
        optimizer: the place of the optimizer whose steps it follows, if there are several.
        options: for `attach`.
    """

    def __init__(self, loss: RobustLoss, optimizer: int = 0, **options: Any) -> None:
        if not isinstance(loss, RobustLoss):
            raise TypeError(f"RobustCallback needs a RobustLoss, got {type(loss).__name__}")
        self.loss, self._place, self._options = loss, optimizer, options
        self._attachment: Attachment | None = None
        self._means: dict[int, GroupMeans] = {}
        self._hook: Any = None
        self._loader, self._number = 0, id(self)

    @property
    def state_key(self) -> str:
        """Lightning wants distinct keys at once, and the same ones in each run after `setup`."""
        return f"{type(self).__qualname__}{self._number or ''}"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._number = [each for each in trainer.callbacks if type(each) is type(self)].index(self)
        self.loss.ledger.watch.awaits_optimizer = stage == "fit"

    def state_dict(self) -> dict[str, Any]:
        return self.loss.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.loss.load_state_dict(state_dict)

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        optimizer = trainer.optimizers[self._place]
        self.loss.ledger.reset()  # a tuner's trial runs have come first
        self.loss.ledger.watch.awaits_optimizer = False
        if not drives(optimizer, self.loss):
            self._attachment = attach(optimizer, self.loss, **self._options)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if self._attachment is not None:
            self._attachment.remove()
            self._attachment = None

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        if trainer.log_every_n_steps and trainer.global_step % trainer.log_every_n_steps == 0:
            pl_module.log_dict(self.loss.report(self._prefix("train")), batch_size=1)

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._means = {}
        if self._hook is None:
            self._hook = self.loss.register_forward_hook(self._collect, with_kwargs=True)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._loader = dataloader_idx

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._hook.remove()
        self._hook, stage = None, "test" if trainer.testing else "val"
        for loader, means in self._means.items():
            prefix = self._prefix(f"{stage}{loader if len(self._means) > 1 else ''}")
            # The values are already the same on all ranks, and syncing spares Lightning's warning.
            pl_module.log_dict(means.compute(prefix), sync_dist=True)

    on_test_epoch_start, on_test_epoch_end = on_validation_epoch_start, on_validation_epoch_end
    on_test_batch_start = on_validation_batch_start

    def _prefix(self, stage: str) -> str:
        return f"loss{self._number}/{stage}/" if self._number else f"{stage}/"

    def _collect(self, loss: Any, args: Any, kwargs: Any, _: Any) -> None:
        if self._loader not in self._means:
            groups = loss.names or loss.num_groups
            self._means[self._loader] = GroupMeans(groups, distributed=loss.distributed)
        self._means[self._loader].add_totals(*loss.sums_and_counts(*args, **kwargs))
