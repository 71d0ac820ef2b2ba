"""Worst-group training under Hugging Face's `Trainer`. For TRL's, see `stacks.trl`."""

from collections.abc import Sized
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import transformers
from torch import Tensor

from ..losses import RobustLoss
from ..losses.inputs.grouping import IGNORED
from ..optimizer import attach
from ..optimizer.wrappable import drives
from ..sampler import GroupBalancedSampler
from .huggingface_data import Batch, GroupCollator, GroupNames, RowSampler, column_of
from .huggingface_losses import ModelLoss, Scored, Split, outputs_of
from .huggingface_metrics import GroupFigures

if TYPE_CHECKING:
    _AnyTrainer: Any
else:
    _AnyTrainer = object

STATE_FILE = "robust_loss.pt"
SAMPLINGS = ("balanced", "weights", "trainer")


class WorstGroupMixin(_AnyTrainer):
    """Makes a subclass of `transformers.Trainer` train for the worst group. List it first.

    The loss is the model's own, so with one group this is the trainer that it is mixed into.
    The trainer builds its own optimizer and scheduler. Logs gain each group's weight and loss.
    Evaluation gains "eval_<group>_loss" and "eval_<group>_accuracy", the same for "worst", and
    `compute_metrics` for each group. A language model's means are over tokens.

    Args:
        group_column: the column with each row's group: a name or an integer.
        robust: the loss. The default has the training data's groups, and `floor=0.5`.
        sampling: "balanced" gives the groups equal turns but spares tiny ones, "weights" draws them
            by their weights, and "trainer" keeps the trainer's sampler. So does a
            `train_sampling_strategy` other than "random", or data without a length.
        attach_options: for `attach`, such as `{"rho": 0.01}`.
    """

    _signature_columns: Any
    _unplanned: list[Any]

    def __init__(
        self,
        *args: Any,
        group_column: str,
        robust: RobustLoss | None = None,
        sampling: str = "balanced",
        attach_options: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if sampling not in SAMPLINGS:
            raise ValueError(f"sampling must be one of {SAMPLINGS}, got {sampling!r}")
        self.group_column, self._sampling = group_column, sampling
        super().__init__(*args, **kwargs)
        data = self.eval_dataset if self.train_dataset is None else self.train_dataset
        data = next(iter(data.values())) if isinstance(data, dict) else data
        self._groups = GroupNames(data, group_column, robust)
        self.robust = self._groups.robust
        self._signature_columns = None
        super()._set_signature_columns_if_needed()
        is_input, self._signature_columns = group_column in (self._signature_columns or ()), None
        self.data_collator: Any = GroupCollator(
            self.data_collator, group_column, self._groups, is_input
        )
        self._rows: RowSampler | None = None
        self._figures: GroupFigures | None = None
        self._listed: Any = None
        self._start_run()
        self.add_callback(_Hooks(self, attach_options or {}))

    def score(self, outputs: Any, labels: Tensor) -> Scored:
        """Return the loss of each sample or token. Override this for a loss of your own.

        The model is then called without its labels, unless it is an encoder-decoder. The result
        is three tensors with a row for each of the batch's: the losses, whether each counts, and
        whether each prediction is right (or None).

        Raises:
            ValueError: unless overridden, if no usual loss of the logits is the model's own.
        """
        return self._model_loss.scored(outputs, labels)

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        if self._unplanned:
            raise RuntimeError(
                "compute_loss was overridden, so the groups have no effect. List WorstGroupMixin "
                "before the class that defines it, or override `score`"
            )
        self._unplanned = super().get_batch_samples(*args, **kwargs)[0]
        return self._unplanned, None  # without a count, the trainer averages over micro-batches

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, **options: Any
    ) -> Any:
        batch, found = Batch.of(inputs), []  # type: ignore[var-annotated]
        if not (model.training or self._has_own_score):
            return super().compute_loss(model, batch.inputs, return_outputs, **options)
        if batch.groups is None and model.training:
            raise ValueError(f"the training rows have no column {self.group_column!r}")
        if batch.groups is None:
            first = next(value for value in batch.inputs.values() if isinstance(value, Tensor))
            batch = batch._replace(groups=torch.zeros(len(first), device=first.device))
        self._learn(model, batch)
        with outputs_of(model, found):
            if self._has_own_score:
                split = self._scored(model, batch)
            else:
                split = self._model_loss.split(batch, batch.groups, partial(self._own_loss, model))
        loss = self._weighted(batch, split) if model.training else split.mean()
        lacks_loss = isinstance(found[0], tuple) and found[0][0].ndim
        outputs = (loss, *found[0]) if lacks_loss else found[0]
        return (loss, outputs) if return_outputs else loss

    def prediction_step(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        batch, found = Batch.of(self._prepare_inputs(inputs)), []  # type: ignore[var-annotated]
        if batch.groups is not None and "labels" in batch.inputs:
            self._learn(model, batch)  # whose calls must not be taken for the trainer's
        with outputs_of(model, found):
            result = super().prediction_step(model, dict(batch.inputs), *args, **kwargs)
        if None in (self._figures, batch.groups, result[0]):
            return result
        self._learn(model, batch)
        is_alone = self.args.world_size == 1
        # Rows that were repeated to fill the ranks' last batches must be told apart.
        by_row = not is_alone and self.accelerator.gradient_state.end_of_dataloader
        parts = torch.arange(len(batch.groups)) if by_row else batch.groups
        with torch.no_grad(), self.compute_loss_context_manager():
            if self._has_own_score:
                split = Split.of(batch, self.score(found[0], self._labels(batch)))
            else:
                own, call = result[0] if is_alone else None, partial(self._unlogged_loss, model)
                split = self._model_loss.evaluated(batch, parts, own, found[0], call)
        self._figures.add(batch.groups, split, self.accelerator.gather_for_metrics)  # type: ignore[union-attr]
        return result

    def get_eval_dataloader(self, eval_dataset: Any = None) -> Any:
        data = self.eval_dataset if eval_dataset is None else eval_dataset
        self._list_groups(self.eval_dataset[data] if isinstance(data, str) else data)
        return super().get_eval_dataloader(eval_dataset)

    def get_test_dataloader(self, test_dataset: Any) -> Any:
        self._list_groups(test_dataset)
        return super().get_test_dataloader(test_dataset)

    def evaluation_loop(
        self, dataloader: Any, *args: Any, metric_key_prefix: str = "eval", **kwargs: Any
    ) -> Any:
        loop = partial(super().evaluation_loop, metric_key_prefix=metric_key_prefix, **kwargs)
        figures, compute = GroupFigures(), self.compute_metrics  # type: ignore[has-type]
        by_batch, self._figures = self.args.batch_eval_metrics, figures
        if compute and not by_batch:
            self.compute_metrics = figures.for_each_group(compute)
        try:
            output = loop(dataloader, *args)
        finally:
            self._figures, self.compute_metrics = None, compute

        def of_rows(rows: Any) -> dict[str, Any]:
            part = torch.utils.data.Subset(dataloader.dataset, rows.nonzero()[0].tolist())
            found = loop(self.get_test_dataloader(part), *args).metrics
            own = {key.removeprefix(f"{metric_key_prefix}_"): v for key, v in found.items()}
            return {k: v for k, v in own.items() if k not in ("loss", "model_preparation_time")}

        # Such a function keeps state across batches, and the logits may not fit in memory.
        if compute and by_batch and isinstance(dataloader.dataset, Sized):
            for id_, rows in figures.rows().items():
                figures.attempt(id_, partial(of_rows, rows))
        best = (self.args.metric_for_best_model or "").partition("worst_")[2]
        directions = {best: self.args.greater_is_better, "loss": False, "accuracy": True}
        found = figures.metrics(self._groups.names, self.robust.num_groups, directions)
        output.metrics.update({f"{metric_key_prefix}_{key}": v for key, v in found.items()})
        return output

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            logs.update(self.robust.report("groups/"))
        super().log(logs, *args, **kwargs)

    @property
    def _has_own_score(self) -> bool:
        return type(self).score is not WorstGroupMixin.score

    def _start_run(self) -> None:
        self._unplanned = []
        self._model_loss: Any = None
        self._micro_batches = self._step_rows = 1
        self.loss_is_scaled_for_ga = None

    def _own_loss(self, model: Any, inputs: dict[str, Any]) -> tuple[Tensor, Any]:
        """Return the loss that the trainer would give these inputs alone, and the outputs."""
        found, count, ranks = [], None, 1  # type: ignore[var-annotated]
        if self.compute_loss_func is not None and "labels" in inputs:
            shifts = getattr(self, "_loss_shifts_labels", False)
            count = (inputs["labels"][..., int(shifts) :] != IGNORED).sum()
            ranks = self.args.world_size if self.args.average_tokens_across_devices else 1
        with outputs_of(model, found):
            loss = super().compute_loss(model, dict(inputs), num_items_in_batch=count)
        if loss.numel() > max(self.args.n_gpu, 1):
            raise ValueError("the model returns no loss of its own; override `score` to give one")
        return loss.mean() / ranks, found[0]

    def _unlogged_loss(self, model: Any, inputs: dict[str, Any]) -> tuple[Tensor, Any]:
        return self._own_loss(model, inputs)

    def _labels(self, batch: Batch) -> Any:
        return batch.inputs.get("labels", tuple(map(batch.inputs.get, self.label_names)))

    def _scored(self, model: Any, batch: Batch) -> Split:
        inputs, config = dict(batch.inputs), getattr(self.model, "config", None)
        if not getattr(config, "is_encoder_decoder", False):  # whose decoder reads the labels
            inputs.pop("labels", None)
        if "position_ids" in inputs:  # a cache would hide the packing
            inputs["use_cache"] = False
        outputs = model(**inputs)
        split = Split.of(batch, self.score(outputs, self._labels(batch)))
        router = getattr(outputs, "aux_loss", None)
        return split if router is None else split._replace(rest=self._router_weights()[0] * router)

    def _router_weights(self) -> list[float]:
        owners = (self, getattr(self.model, "config", None))
        found = (getattr(owner, "router_aux_loss_coef", None) for owner in owners)
        return [*(weight for weight in found if weight is not None), 0.0]

    def _learn(self, model: Any, batch: Batch) -> None:
        """Try the model once, and leave its buffers and the random numbers as they were."""
        if self._model_loss is not None:
            return
        smoothing, device = self.args.label_smoothing_factor, self.args.device
        bare = self.accelerator.unwrap_model(self.model)
        self._model_loss = own = ModelLoss(bare, smoothing, self._router_weights(), self._most)
        was_training, devices = model.training, [device] * (device.type != "cpu")
        with torch.no_grad(), torch.random.fork_rng(devices, device_type=device.type):
            model.eval()
            try:
                own.learn(batch, partial(self._unlogged_loss, model))
            except (TypeError, ValueError) as error:
                if not self._has_own_score:
                    self._model_loss = None
                    hint = "If the model has no loss of its own, override `score`"
                    raise ValueError(f"{error}. {hint}") from error
            if self._has_own_score:
                own.learn_from(batch, self._scored(model, batch).counts)
        model.train(was_training)

    def _most(self, number: int) -> int:
        if self.args.world_size == 1:
            return number
        own = torch.tensor([int(number)], device=self.args.device)
        return int(self.accelerator.gather(own).max())

    def _weighted(self, batch: Batch, split: Split) -> Tensor:
        """Return this micro-batch's loss, which the trainer divides by their number."""
        own, counts = self._model_loss, split.counts
        if self._unplanned:
            step = [Batch.of(self._prepare_inputs(inputs)) for inputs in self._unplanned]
            self._unplanned, self._micro_batches = [], len(step)
            self._step_rows = self.args.world_size * sum(len(part.groups) for part in step)
            if self.args.gradient_accumulation_steps > 1:
                weights = [own.counts(part) for part in step]
                self.robust.plan([part.groups for part in step], sample_weights=weights)
        if self.args.gradient_accumulation_steps > 1:
            counts = own.counts(batch)
        loss = self.robust(split.means, batch.groups, sample_weights=counts) + split.rest
        loss = loss * self._step_rows if own.is_sum else loss
        return loss if self.compute_loss_func is None else loss / self._micro_batches

    def _list_groups(self, data: Any) -> None:
        """Number any new groups before the loader's workers need them."""
        if data is not None and data is not self._listed:
            self._groups.add(column_of(data, self.group_column, required=False))
            self._listed = data

    def _set_signature_columns_if_needed(self) -> None:
        super()._set_signature_columns_if_needed()
        if self.group_column not in self._signature_columns:
            self._signature_columns.append(self.group_column)

    def _get_train_sampler(self, train_dataset: Any = None) -> Any:
        data = self.train_dataset if train_dataset is None else train_dataset
        shuffles = getattr(self.args, "train_sampling_strategy", "random") == "random"
        shuffles &= not getattr(self.args, "group_by_length", False)  # its name in transformers 4
        if self._sampling == "trainer" or not shuffles or not isinstance(data, Sized):
            return super()._get_train_sampler(train_dataset)
        size = self._train_batch_size
        ranks = self.args.world_size
        follows = self._sampling == "weights"
        batches = GroupBalancedSampler(
            list(map(self._groups.id_of, column_of(data, self.group_column))),
            size,
            batches=-(-len(data) // (size * ranks)) * ranks,
            shares=self.robust if follows else None,
            spare_tiny=not follows,
            seed=self.args.seed if self.args.data_seed is None else self.args.data_seed,
            distributed=False,
        )
        self._rows = RowSampler(batches)
        return self._rows

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self.args.should_save:
            state = {"names": self.robust.names, "loss": self.robust.state_dict()}
            if self._rows is not None and self._sampling == "weights":
                state["sampler"] = self._rows.batches.state_dict(0)  # the trainer skips ahead
            torch.save(state, Path(output_dir, STATE_FILE))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is None:
            return
        if not Path(checkpoint, STATE_FILE).exists():
            raise FileNotFoundError(
                f"{checkpoint} has no {STATE_FILE}, so the group weights cannot be resumed. To "
                "start them afresh, load the model from there and train without resuming"
            )
        state = torch.load(Path(checkpoint, STATE_FILE), "cpu", weights_only=True)
        if state["names"] != self.robust.names:
            raise ValueError(
                f"{checkpoint} has the groups {state['names']}, not {self.robust.names}"
            )
        self.robust.load_state_dict(state["loss"])
        if self._rows is not None and "sampler" in state:
            self._rows.batches.load_state_dict(state["sampler"])


class _Hooks(transformers.TrainerCallback):
    def __init__(self, trainer: WorstGroupMixin, options: dict[str, Any]) -> None:
        self._trainer, self._options = trainer, options

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        optimizer, robust = self._trainer.optimizer, self._trainer.robust
        self._trainer._start_run()
        if self._trainer.model_init is not None and not state.global_step:  # a new trial
            robust.reset_parameters()
        if not drives(optimizer, robust):
            attach(optimizer, robust, **self._options)

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        # On several processes, the trainer tells no sampler the epoch in which it resumes.
        if self._trainer._rows is not None:
            self._trainer._rows.set_epoch(int(state.epoch or 0))


class RobustTrainer(WorstGroupMixin, transformers.Trainer):
    """`transformers.Trainer` for the worst group. It also takes the arguments of the mixin."""
