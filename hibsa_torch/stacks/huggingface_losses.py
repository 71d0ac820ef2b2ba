"""Splitting a model's own loss, which is one number for a batch, among the batch's rows.

Nothing is assumed of the model. It is tried on a real batch, to learn what its mean is taken over,
and whether a usual loss of its logits gives its own. If none does, it is called for each group.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._tensors import widen
from ..losses.inputs.grouping import IGNORED
from .huggingface_data import Batch

# What a mean may be taken over: each label but a row's first, each label, or each row.
NEXT_TOKENS, LABELS, ROWS = UNITS = ("next tokens", "labels", "rows")
# Two losses are the same up to this many roundings. A rest below one of the second is left out.
ROUNDINGS, NO_REST = 4, 1e-6

Call = Callable[[dict[str, Any]], tuple[Tensor, Any]]


class Scored(NamedTuple):
    """Tensors of one shape, with a row for each sequence. `correct` is None without classes."""

    losses: Tensor
    counted: Tensor
    correct: Tensor | None


class Split(NamedTuple):
    """Each row's mean loss, count and right answers, and what the model adds to their mean."""

    means: Tensor
    counts: Tensor
    correct: Tensor | None = None
    rest: Tensor | float = 0.0

    @classmethod
    def of(cls, batch: Batch, scored: Scored) -> "Split":
        losses, counted, correct = scored
        counts, sums = batch.by_row(counted), batch.by_row(losses.masked_fill(counted == 0, 0))
        right = None if correct is None else batch.by_row(correct * counted)
        return cls(sums / counts.clamp(min=1), counts, right)

    def mean(self) -> Tensor:
        return (self.means * self.counts).sum() / self.counts.sum().clamp(min=1)


class ModelLoss:
    """What is known of one model's loss.

    Args:
        model: the bare model.
        smoothing: the trainer's label smoothing.
        router_weights: those by which the model or the trainer may add a router's loss.
        most: returns the largest of the ranks' numbers. Sharded models need equally many calls.

    Attributes:
        unit: what its mean is taken over.
        is_sum: whether it is the sum over rows instead.
    """

    def __init__(
        self, model: Any, smoothing: float, router_weights: list[float], most: Callable[[int], int]
    ) -> None:
        config = getattr(model, "config", None)
        self._smoothing, self._router_weights, self._most = smoothing, router_weights, most
        self._ignored = getattr(config, "semantic_loss_ignore_index", IGNORED)
        self._takes_masks = config is not None
        generates = getattr(model, "can_generate", lambda: False)()
        shifts = generates and not getattr(config, "is_encoder_decoder", False)
        self.unit, self.is_sum = NEXT_TOKENS if shifts else LABELS, False
        self._form: Callable[[Any, Tensor], Scored] | None = None
        self._fits = True

    def learn(self, batch: Batch, call: Call) -> None:
        """Try the model, which must be in eval mode, on this batch and on copies of one row."""
        forms = [(NEXT_TOKENS, self._next_tokens), (LABELS, self._classes), (LABELS, self._pixels)]
        forms += [(ROWS, _squared_errors), (ROWS, _binary_classes)]
        (own, outputs), found = call(batch.inputs), []
        for unit, form in forms if isinstance(batch.inputs.get("labels"), Tensor) else ():
            with contextlib.suppress(_Unfit):
                split = Split.of(batch, form(outputs, batch.inputs["labels"]))
                if (error := self._error(own, split, outputs)) <= 1:
                    found.append((error, unit, form))
        if found:
            _, self.unit, self._form = min(found, key=lambda each: each[0])
        of_form = self.unit
        self._learn_unit(batch, call)
        if self.is_sum or (self.unit != of_form and _has_tokens(batch)):
            self._form = None

    def learn_from(self, batch: Batch, counts: Tensor) -> None:
        """Count the rows as a loss of the user's does."""
        fitting = (u for u in (self.unit, *UNITS) if self.counts(batch, u).equal(counts))
        self.unit, self.is_sum = next(fitting, ROWS), False

    def counts(self, batch: Batch, unit: str | None = None) -> Tensor:
        """Return how much each row counts in the mean, which needs no call of the model."""
        labels, unit = batch.inputs.get("labels"), unit or self.unit
        if unit == ROWS or not isinstance(labels, Tensor) or labels.is_floating_point():
            return torch.ones_like(batch.groups, dtype=torch.float32)
        counted = (labels != IGNORED) & (labels != self._ignored)
        if unit == NEXT_TOKENS and labels.ndim > 1:
            counted[..., 0] = False
        return batch.by_row(counted)

    def scored(self, outputs: Any, labels: Tensor) -> Scored:
        if self._form is None:
            raise ValueError("no usual loss of these logits is the model's own; override `score`")
        return self._form(outputs, labels)

    def split(self, batch: Batch, parts: Tensor, call: Call) -> Split:
        """Return losses whose means are right within each part. `parts` has each row's."""
        counts, rows = self.counts(batch), {}  # type: ignore[var-annotated]
        for row, (part, count) in enumerate(zip(parts.tolist(), counts.tolist(), strict=True)):
            if count:
                rows.setdefault(part, []).append(row)
        from_logits = self._form is not None and self._fits and len(rows) > 1
        calls = self._most(1 if from_logits else max(len(rows), 1))
        if calls == 1:
            own, outputs = call(batch.inputs)
            if not from_logits:
                mean = own / (len(counts) if self.is_sum else 1)
                return Split(mean.expand(len(counts)), counts)
            split = self.from_outputs(batch, outputs)
            self._fits = self._error(own, split, outputs) <= 1
            rest = own - split.mean()
            is_rounding = rest.abs() <= NO_REST * own.abs()
            return Split(split.means, counts, split.correct, 0.0 if is_rounding else rest)
        means, chosen = torch.zeros_like(counts), list(rows.values()) or [[0]]
        for number in range(calls):
            own_rows = chosen[number % len(chosen)]
            loss = call(batch.only(own_rows))[0] / (len(own_rows) if self.is_sum else 1)
            marks = torch.zeros_like(counts)
            marks[own_rows] = float(number < len(rows))
            means = means + torch.where(marks > 0, loss.to(counts.device), 0)
        return Split(means, counts)

    def from_outputs(self, batch: Batch, outputs: Any) -> Split:
        return Split.of(batch, self.scored(outputs, batch.inputs["labels"]))

    def evaluated(self, batch: Batch, parts: Tensor, own: Any, outputs: Any, call: Call) -> Split:
        """Do `split` after a call whose loss is `own`, or None if it is scaled for other ranks."""
        split = self.from_outputs(batch, outputs) if self._form and self._fits else None
        fits = split is not None and (own is None or self._error(own, split, outputs) <= 1)
        if not self._most(not fits) and split is not None:
            return split
        self._fits = False
        is_one_part = own is not None and len(parts.unique()) == 1
        return self.split(batch, parts, (lambda _: (own, outputs)) if is_one_part else call)

    def _error(self, own: Tensor, split: Split, outputs: Any) -> float:
        """Return how far the model's loss is from the split's, in units of what rounding allows."""
        if not split.counts.any():
            return 0.0
        rest, router = own.detach() - split.mean().detach(), _part(outputs, "aux_loss")
        added = [0.0, *(weight * router for weight in self._router_weights if router is not None)]
        allowed = max(ROUNDINGS * torch.finfo(own.dtype).eps, 10 * NO_REST) * own.abs() + NO_REST
        return min(float(((rest - each).abs() / allowed).detach()) for each in added)

    def _learn_unit(self, batch: Batch, call: Call) -> None:
        """A row with four labels and its copy with two: the loss of both shows their shares."""
        labels = batch.inputs.get("labels")
        masks = _has_tokens(batch) and (self._takes_masks or bool((labels == IGNORED).any()))  # type: ignore[union-attr]
        trials = -self._most(-(batch.can_be_cut() * (1 + masks)))
        if not trials:
            return
        row = int(self.counts(batch, LABELS).argmax())
        pair = batch.only([row, row])
        once, twice = call(batch.only([row]))[0], call(pair)[0]
        if (twice - 2 * once).abs() < (twice - once).abs():
            self.unit, self.is_sum = ROWS, True
        if trials < 2:
            return
        place = (pair["labels"] != IGNORED).cumsum(1)
        kept = [place.new_tensor(numbers)[:, None] for numbers in ([4, 4], [2, 2], [4, 2])]
        cut = [pair | {"labels": pair["labels"].masked_fill(place > n, IGNORED)} for n in kept]
        long, short, mixed = (float(call(inputs)[0]) for inputs in cut)
        if abs(short - long) > 100 * NO_REST * abs(long) and not self.is_sum:
            trial, share = Batch(cut[2], place[:, 0], None), (mixed - long) / (short - long)
            counts = {unit: self.counts(trial, unit) for unit in (self.unit, *UNITS)}
            misses = {unit: abs(float(own[1] / own.sum()) - share) for unit, own in counts.items()}
            self.unit = min(misses, key=misses.__getitem__)

    def _classes(self, outputs: Any, labels: Tensor) -> Scored:
        return self._cross_entropy(_logits(outputs), labels)

    def _next_tokens(self, outputs: Any, labels: Tensor) -> Scored:
        """The entry of a token is the loss of predicting it."""
        if (fused := _part(outputs, "log_probs")) is not None:  # TRL's head builds no logits
            parts = (-fused, outputs["label_mask"], _part(outputs, "is_top1"))
            padded: Any = (part if part is None else functional.pad(part, (1, 0)) for part in parts)
            return Scored(*padded)
        logits = _logits(outputs)
        if labels.ndim != 2 or logits.ndim != 3:
            raise _Unfit
        following = functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
        # Prompt tuning puts tokens of its own in front.
        found = self._cross_entropy(logits[:, -labels.shape[1] :], following)
        return Scored(*(part.roll(1, 1) for part in found))  # type: ignore[union-attr]

    def _pixels(self, outputs: Any, labels: Tensor) -> Scored:
        logits = _logits(outputs)
        if labels.ndim != 3 or logits.ndim != 4:
            raise _Unfit
        logits = functional.interpolate(logits, labels.shape[1:], mode="bilinear")
        labels = labels.masked_fill(labels == self._ignored, IGNORED)
        return self._cross_entropy(logits.movedim(1, -1), labels)

    def _cross_entropy(self, logits: Tensor, labels: Tensor) -> Scored:
        if labels.is_floating_point() or labels.numel() != logits.shape[:-1].numel():
            raise _Unfit
        labels = labels.to(logits.device).reshape(len(logits), -1).long()
        counted = labels != IGNORED
        known = labels.clamp(0, logits.shape[-1] - 1).masked_fill(~counted, IGNORED).flatten()
        losses = functional.cross_entropy(
            logits.flatten(0, -2), known, reduction="none", label_smoothing=self._smoothing
        )
        return Scored(losses.view_as(labels), counted, logits.argmax(-1).view_as(labels) == labels)


class _Unfit(ValueError):
    """The outputs and labels do not have the shapes of this form of loss."""


@contextlib.contextmanager
def outputs_of(model: Any, found: list[Any]) -> Iterator[None]:
    """Keep what the model returns for its first call with a loss, or else for its first call."""

    def keep(_model: Any, _args: Any, inputs: dict[str, Any], outputs: Any) -> None:
        replaces = found and "labels" in inputs and "encoder_outputs" not in inputs
        if not found or (replaces and _part(outputs, "log_probs") is None):
            found[:] = [outputs]

    with model.register_forward_hook(keep, with_kwargs=True):
        yield


def _has_tokens(batch: Batch) -> bool:
    labels = batch.inputs.get("labels")
    return isinstance(labels, Tensor) and labels.ndim == 2 and labels.dtype == torch.long


def _part(outputs: Any, name: str) -> Any:
    return outputs.get(name) if isinstance(outputs, dict) else None


def _logits(outputs: Any) -> Tensor:
    parts = outputs if isinstance(outputs, tuple | list) else [outputs, _part(outputs, "logits")]
    for part in (part for part in parts if isinstance(part, Tensor) and part.ndim):
        return widen(part)
    raise _Unfit


def _of_targets(loss: Any, outputs: Any, labels: Tensor) -> Scored:
    logits = _logits(outputs)
    if logits.numel() != labels.numel():
        raise _Unfit
    losses = loss(logits, labels.to(logits).reshape(logits.shape), reduction="none")
    losses = losses.reshape(len(logits), -1).mean(1, keepdim=True)
    return Scored(losses, torch.ones_like(losses, dtype=torch.bool), None)


def _squared_errors(outputs: Any, labels: Tensor) -> Scored:
    return _of_targets(functional.mse_loss, outputs, labels)


def _binary_classes(outputs: Any, labels: Tensor) -> Scored:
    return _of_targets(functional.binary_cross_entropy_with_logits, outputs, labels)
