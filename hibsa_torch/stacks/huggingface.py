"""Worst-group training under Hugging Face's `Trainer`. For TRL's, see `stacks.trl`."""

from collections.abc import Sized
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import transformers
from torch import Tensor

from ..evaluation import GroupMeans
from ..losses import RobustLoss
from ..losses.inputs.grouping import IGNORED
from ..optimizer import attach
from ..optimizer.wrappable import drives
from ..sampler import GroupBalancedSampler
from .huggingface_data import GROUPS, ROWS, GroupCollator, RowSampler, column_of
from .huggingface_losses import Scored, scored

if TYPE_CHECKING:
    _AnyTrainer: Any
else:
    _AnyTrainer = object

STATE_FILE = "robust_loss.pt"
SAMPLINGS = ("balanced", "weights", "trainer")


class WorstGroupMixin(_AnyTrainer):
    """Makes a subclass of `transformers.Trainer` train for the worst group. List it first.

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
        if self.compute_loss_func is not None or getattr(self.args, "loss_type", "nll") == "dft":
            raise ValueError(
                "compute_loss_func and loss_type='dft' give no loss for each sample; "
                "override `score` instead"
            )
        self.robust, ids, self._names = self._groups(robust)
        self._collator = GroupCollator(self.data_collator, group_column, ids)
        self.data_collator: Any = self._collator
        self._rows: RowSampler | None = None
        self._evaluated: list[Tensor] = []
        # Each of these makes some version of the trainer average over micro-batches.
        self.model_accepts_loss_kwargs = self.loss_is_scaled_for_ga = False
        self.add_callback(_Hooks(self, attach_options or {}))

    def score(self, outputs: Any, labels: Tensor) -> Scored:
        """Return the loss of each sample or token. Override this for a loss of your own."""
        logits = outputs["logits"] if isinstance(outputs, dict) else outputs[0]
        model = self.accelerator.unwrap_model(self.model, keep_torch_compile=False)
        return scored(logits, labels, model, self.args.label_smoothing_factor)

    def compute_loss(self, model: Any, inputs: Any, return_outputs: bool = False, **_: Any) -> Any:
        inputs, config = dict(inputs), getattr(self.model, "config", None)
        groups, rows, labels = inputs.pop(GROUPS, None), inputs.pop(ROWS, None), inputs["labels"]
        if not getattr(config, "is_encoder_decoder", False):  # whose decoder reads the labels
            del inputs["labels"]
        if rows is not None or "position_ids" in inputs:  # a cache would hide the packing
            inputs["use_cache"] = False
        outputs = model(**inputs)
        losses, counted, correct = self.score(outputs, labels)
        if rows is None:
            rows = torch.arange(len(losses), device=losses.device)[:, None].expand_as(losses)
        if model.training and groups is None:
            raise ValueError(f"the training rows have no column {self.group_column!r}")
        if model.training:
            loss = self.robust(losses, groups[rows].masked_fill(~counted, IGNORED))
            if getattr(outputs, "aux_loss", None) is not None:  # of a mixture of experts
                loss = loss + getattr(config, "router_aux_loss_coef", 0.0) * outputs.aux_loss
        else:
            loss = (losses * counted).sum() / counted.sum().clamp(min=1)
            if groups is not None:
                self._note(groups, rows, Scored(losses, counted, correct))
        return (loss, outputs) if return_outputs else loss

    def prediction_step(self, model: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if inputs.get("labels") is None:  # the model is then called directly
            inputs = {key: value for key, value in inputs.items() if key not in (GROUPS, ROWS)}
        return super().prediction_step(model, inputs, *args, **kwargs)

    def evaluation_loop(self, *args: Any, metric_key_prefix: str = "eval", **kwargs: Any) -> Any:
        self._evaluated = []
        output = super().evaluation_loop(*args, metric_key_prefix=metric_key_prefix, **kwargs)
        if self._evaluated:
            found = self._group_metrics(torch.cat(self._evaluated), output)
            output.metrics.update({f"{metric_key_prefix}_{k}": v for k, v in found.items()})
        return output

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if "loss" in logs:
            logs.update(self.robust.report("groups/"))
        super().log(logs, *args, **kwargs)

    def _groups(self, robust: RobustLoss | None) -> tuple[RobustLoss, dict[Any, int], list[str]]:
        """Return the loss, each label's id and each id's name. Groups only evaluated come last."""
        held_out = self.eval_dataset
        parts = [self.train_dataset, *(held_out.values() if type(held_out) is dict else [held_out])]
        columns = (column_of(p, self.group_column) if isinstance(p, Sized) else [] for p in parts)
        found = [sorted(set(column) - {None, IGNORED}, key=_natural) for column in columns]
        feature = (getattr(parts[0], "features", None) or {}).get(self.group_column)
        name_of = getattr(feature, "int2str", str)
        if robust is None:
            if not (found[0] or (parts[0] is None and found[-1])):
                raise ValueError("the data cannot list their groups; pass robust=RobustLoss(names)")
            robust = RobustLoss(list(map(name_of, found[0] or found[-1])), floor=0.5)
        names = list(robust.names or map(str, range(robust.num_groups)))
        ids: dict[Any, int] = {name: id_ for id_, name in enumerate(names)}
        for label in dict.fromkeys(label for labels in found for label in labels):
            if name_of(label) in names:
                ids[label] = names.index(name_of(label))
            elif isinstance(label, int) and 0 <= label < robust.num_groups and robust.names:
                ids[label] = label
            elif label in found[0]:
                raise ValueError(f"the training data have the group {label!r}, but `robust` not")
            else:
                ids[label] = len(names)
                names.append(name_of(label))
        unlisted = {} if found[0] else {id_: id_ for id_ in range(robust.num_groups)}
        return robust, unlisted | ids, names

    def _note(self, groups: Tensor, rows: Tensor, found: Scored) -> None:
        """Keep a line for each row: its group, then its tokens' losses, number, and right ones."""
        correct = found.losses * torch.nan if found.correct is None else found.correct
        terms = torch.stack([found.losses, found.counted, correct], -1).float()
        terms = terms.masked_fill(~found.counted[..., None], 0).flatten(0, -2)
        sums = terms.new_zeros(len(groups), 3).index_add_(0, rows.flatten(), terms)
        # This drops the rows that were repeated to fill the ranks' last batches.
        lines = self.accelerator.gather_for_metrics(torch.cat([groups[:, None], sums], 1))
        self._evaluated.append(lines.cpu())

    def _group_metrics(self, lines: Tensor, output: Any) -> dict[str, float]:
        groups, losses, counts, correct = lines.double().T
        found = {"loss": (losses.sum() / counts.sum()).item()}
        for metric, sums in (("loss", losses), ("accuracy", correct)):
            means = GroupMeans(self._names, higher_is_better=metric != "loss", distributed=False)
            means.update(sums / counts, groups.long(), sample_weights=counts)
            if not sums.isnan().all():
                found |= {f"{name}_{metric}": value for name, value in means.compute().items()}
        predictions, labels = output.predictions, output.label_ids
        if self.compute_metrics and getattr(labels, "shape", ())[:1] == groups.shape:
            for id_ in groups[groups >= 0].unique().long().tolist():
                own = (groups == id_).numpy()
                part = transformers.EvalPrediction(_rows_of(predictions, own), labels[own])
                metrics = self.compute_metrics(part).items()
                found |= {f"{self._names[id_]}_{key}": _plain(value) for key, value in metrics}
        return found

    def _set_signature_columns_if_needed(self) -> None:
        super()._set_signature_columns_if_needed()
        if self.group_column not in self._signature_columns:
            self._signature_columns.append(self.group_column)

    def _get_train_sampler(self, train_dataset: Any = None) -> Any:
        data = self.train_dataset if train_dataset is None else train_dataset
        shuffles = getattr(self.args, "train_sampling_strategy", "random") == "random"
        if self._sampling == "trainer" or not shuffles or not isinstance(data, Sized):
            return super()._get_train_sampler(train_dataset)
        size, ranks, follows = (
            self._train_batch_size,
            self.args.world_size,
            self._sampling == "weights",
        )
        batches = GroupBalancedSampler(
            list(map(self._collator.id_of, column_of(data, self.group_column))),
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


def _natural(label: Any) -> tuple[bool, Any]:
    return (False, label) if isinstance(label, int) else (True, str(label))


def _rows_of(values: Any, rows: Any) -> Any:
    return tuple(_rows_of(v, rows) for v in values) if isinstance(values, tuple) else values[rows]


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
