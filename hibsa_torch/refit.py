"""Refitting a last layer for the worst group, on data that the model has not memorised."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from torch.nn.utils.parametrize import is_parametrized

from ._tensors import to_tensor, without_autocast
from .sampling.members import members_of
from .solvers.api import minimax_by_gradients

# Tried from the largest down, until two in a row do no better.
PENALTIES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
BIAS_PENALTY_SHARE = 0.01
# Each fold is held out in turn while the products of rows, features and classes stay below this.
FOLDS, WORK_FOR_FOLDS = 5, 1e8
# A small group's few held-out samples measure roughly how far its fitted loss flatters it.
TRUST_IN_OPTIMISM = 0.5
# A rough fit ranks the penalties. Both are gaps in the preconditioned variables.
ROUGH, FINE = {"tol": 1e-2, "max_iter": 25}, {"tol": 1e-3, "max_iter": 60}
# About the curvature of a fitted cross-entropy in its logits.
CURVATURE = 0.1
# A new head must raise the worst accuracy by this many standard errors. Or else it must keep that,
# and have at most this share of the present head's loss.
STANDARD_ERRORS, CLEARLY_LOWER = 2, 0.5


class Refit(NamedTuple):
    """The penalty that was chosen, and the worst group's accuracy for it on the held-out folds.

    The penalty is infinite if the present head was kept.
    """

    penalty: float
    worst_accuracy: float


@torch.inference_mode(False)
@torch.no_grad()
@without_autocast()
def refit_head(linear: nn.Linear, features: Any, labels: Any, groups: Any) -> Refit:
    """Replace a classifier's last layer, in place, with the one that is best for the worst group.

    With F the groups' cross-entropies and W the weights on standardised features, it minimises
    (max F + mean F) / 2 + penalty * |W|^2. Cross-validation chooses the penalty. It also measures
    how far each group's fitted loss flatters it, and adds half of that to F. The present head stays
    unless the new one is clearly better on the held-out folds.

    Args:
        linear: the layer, with a logit for each class, or a single one for two classes.
        features: its inputs, one row for each sample, from data that the model was not trained on.
        labels: each sample's class.
        groups: each sample's id or name. -100 leaves one out.

    Returns:
        A `Refit`, with the penalty that was chosen and the worst group's held-out accuracy.

    Raises:
        ValueError: if the inputs do not fit the layer, a class has no sample, or the layer cannot
            hold the new weights. The layer is then left as it was.

    Example:
        >>> features, head = torch.arange(20.0)[:, None], torch.nn.Linear(1, 2)
        >>> labels = torch.arange(20) >= 15
        >>> refit = refit_head(head, features, labels, groups=labels)
        >>> head(features[[0, 19]]).argmax(1).tolist()
        [0, 1]
    """
    features, labels, members = _checked(linear, features, labels, groups)
    mean = features.mean(0) * (linear.bias is not None)
    spread = (features - mean).square().mean(0).sqrt()
    # A feature that is constant but for rounding must not be blown up.
    live = spread > 10 * torch.finfo(spread.dtype).eps * mean.abs()
    fit = _Fit((features - mean)[:, live] / spread[live], labels, members, linear)
    penalty, outputs, start, optimism = fit.cross_validate()
    weight = linear.weight.to(features)
    present = weight @ features.T + (0 if linear.bias is None else linear.bias.to(weight)[:, None])
    new, old = fit.judged(outputs), fit.judged(fit.as_classes(present[None]))
    if not fit.is_better(new, old):
        return Refit(math.inf, old.accuracies.min().item())
    found = fit.solve(torch.ones_like(fit.fold[None]), penalty, optimism, start, FINE)[0]
    weight = torch.zeros_like(weight)
    weight[:, live] = found[:, :-1] @ fit.axes.T / spread[live]
    _write(linear, {"weight": weight, "bias": found[:, -1] - weight @ mean})
    return Refit(penalty, new.accuracies.min().item())


def _write(linear: nn.Linear, values: dict[str, Tensor]) -> None:
    before = copy.deepcopy(linear.state_dict())
    for name, value in values.items():
        if (present := getattr(linear, name)) is None:
            continue
        value, reason = value.to(present), ""
        try:
            if is_parametrized(linear, name):
                setattr(linear, name, value)
            elif isinstance(present, nn.Parameter):
                present.copy_(value)
        except (RuntimeError, NotImplementedError) as error:
            reason = f" ({error})"
        rounding = 10 * torch.finfo(value.dtype).eps * value.abs().max()
        if not (getattr(linear, name) - value).abs().max() <= rounding:
            linear.load_state_dict(before)
            raise ValueError(
                f"the layer's {name} is computed from other parameters, which cannot give the new "
                f"one{reason}. Remove its parametrisation, normalisation or pruning first"
            )


class _Judgement(NamedTuple):
    """Of a head on the held-out samples: the loss, each group's accuracy, and who is right."""

    loss: float
    accuracies: Tensor
    right: Tensor


class _Fit:
    """The problem along the features' principal axes, where a diagonal can precondition it."""

    def __init__(
        self, features: Tensor, labels: Tensor, members: list[Tensor], linear: nn.Linear
    ) -> None:
        # The triangle has the same axes, and no more rows than the data or than features.
        rows = torch.linalg.qr(features, "r").R if len(features) > features.shape[1] else features
        _, lengths, axes = torch.linalg.svd(rows, full_matrices=False)
        variances, self.axes = lengths.square() / len(features), axes.T
        has_bias = float(linear.bias is not None)
        self.columns = pad(self.axes.T @ features.T, (0, 0, 0, 1), value=has_bias)
        self.variances = pad(variances, (0, 1), value=1.0)
        self.penalised = pad(torch.ones_like(variances), (0, 1), value=BIAS_PENALTY_SHARE)
        self.labels, self.logits, self.size = labels, linear.out_features, len(members)
        self.groups, self.fold = torch.empty_like(labels), torch.empty_like(labels)
        generator, dealt = torch.Generator().manual_seed(0), 0
        for group, rows in enumerate(members):
            rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")]
            self.groups[rows] = group
            self.fold[rows] = (dealt + torch.arange(len(rows), device=labels.device)) % FOLDS
            dealt += len(rows)
        folds = min(max(int(WORK_FOR_FOLDS / (self.columns.numel() * self.logits)), 1), FOLDS)
        self.held_out = self.fold == torch.arange(folds, device=self.fold.device)[:, None]
        self.sizes = self._by_group(self.held_out).sum(0)

    def cross_validate(self) -> tuple[float, Tensor, Tensor, Tensor]:
        """Return the best penalty, its folds' outputs, weights near its own, and its optimism."""
        held_out, folds = self.held_out, len(self.held_out)
        weights = self.columns.new_zeros(folds, self.logits, len(self.columns))
        optimism, tried = self.columns.new_zeros(self.size), []
        for penalty in PENALTIES:
            # The optimism depends on the fit, which depends on it.
            for _ in range(1 + (folds == FOLDS)):
                weights = self.solve(~held_out, penalty, optimism, weights, ROUGH)
                outputs = self._outputs(weights)
                each = cross_entropy(outputs, self.labels.expand(folds, -1), reduction="none")
                losses = self._means(each, held_out)
                gaps = (losses - self._means(each, ~held_out)).nan_to_num()
                optimism = TRUST_IN_OPTIMISM * folds / FOLDS * gaps
            score = -self.judged(outputs).loss
            tried.append((score, penalty, outputs, weights.mean(0, True), optimism))
            if len(tried) > 2 and max(t[0] for t in tried[-2:]) < max(t[0] for t in tried[:-2]):
                break
        return max(tried, key=lambda entry: entry[0])[1:]

    def judged(self, outputs: Tensor) -> _Judgement:
        outputs, measured = outputs.expand(len(self.held_out), -1, -1), self.sizes > 0
        each = cross_entropy(outputs, self.labels.expand(len(outputs), -1), reduction="none")
        right, losses = outputs.argmax(1) == self.labels, self._means(each, self.held_out)[measured]
        accuracies = self._means(right, self.held_out).masked_fill(~measured, 1)
        loss = (losses.max() + losses.mean()).nan_to_num(math.inf).item()
        return _Judgement(loss, accuracies, right)

    def is_better(self, new: _Judgement, old: _Judgement) -> bool:
        gain, worst = new.accuracies.min() - old.accuracies.min(), old.accuracies.argmin()
        changed = self._means(new.right != old.right, self.held_out)[worst]
        is_sure = gain > STANDARD_ERRORS * (changed / self.sizes[worst]).sqrt()
        return bool(is_sure or (gain >= 0 and new.loss < CLEARLY_LOWER * old.loss))

    def solve(
        self, used: Tensor, penalty: float, optimism: Tensor, start: Tensor, effort: dict[str, Any]
    ) -> Tensor:
        """Fit once for each row of `used`, which marks the samples to fit on."""
        unit = (CURVATURE * self.variances + 2 * penalty * self.penalised).rsqrt()

        def losses(scaled: Tensor, used: Tensor) -> Tensor:
            weights, labels = scaled * unit, self.labels.expand(len(used), -1)
            each = cross_entropy(self._outputs(weights), labels, reduction="none")
            means = self._by_group(each * used) / self._by_group(used).clamp(min=1) + optimism
            size = (weights.square() * self.penalised).sum((1, 2))
            return (means + means.mean(1, keepdim=True)) / 2 + penalty * size[:, None]

        return minimax_by_gradients(losses, start / unit, used, **effort).x * unit

    def _outputs(self, weights: Tensor) -> Tensor:
        logits = weights.flatten(0, 1) @ self.columns
        return self.as_classes(logits.unflatten(0, weights.shape[:2]))

    def as_classes(self, logits: Tensor) -> Tensor:
        return pad(logits, (0, 0, 1, 0)) if self.logits == 1 else logits

    def _means(self, values: Tensor, mask: Tensor) -> Tensor:
        return self._by_group(values * mask).sum(0) / self._by_group(mask).sum(0)

    def _by_group(self, values: Tensor) -> Tensor:
        zeros = self.columns.new_zeros(len(values), self.size)
        return zeros.index_add(1, self.groups, values.to(zeros))


def _checked(
    linear: nn.Linear, features: Any, labels: Any, groups: Any
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Return the samples that have a group, and each group's rows among them."""
    if not isinstance(linear, nn.Linear):
        raise TypeError(f"refit_head needs the last torch.nn.Linear, got {type(linear).__name__}")
    wide = torch.promote_types(linear.weight.dtype, torch.float32)
    features = to_tensor(features).detach().to(linear.weight.device, wide)
    labels = to_tensor(labels).to(features.device).squeeze(-1)
    if features.shape[1:] != (linear.in_features,):
        raise ValueError(
            f"features must have shape (samples, {linear.in_features}), got {tuple(features.shape)}"
        )
    if labels.shape != features.shape[:1] or len(groups) != len(features):
        raise ValueError(
            f"{len(features)} rows of features need as many labels and groups, got labels of "
            f"shape {tuple(labels.shape)} and {len(groups)} groups"
        )
    members = list(members_of(groups).values())
    rows, classes = torch.cat(members), max(linear.out_features, 2)
    features, given, labels = features[rows], labels[rows], labels[rows].long()
    wrong = (labels != given) | (labels < 0) | (labels >= classes)
    if wrong.any():
        raise ValueError(f"labels must be from 0 to {classes - 1}, got {given[wrong][0].item()}")
    if not features.isfinite().all():
        row = rows[(~features.isfinite()).any(1).cpu()][0]
        raise ValueError(f"row {row} of the features is not finite")
    if absent := (labels.bincount(minlength=classes) == 0).nonzero()[:, 0].tolist():
        raise ValueError(f"no sample has the classes {absent[:8]}, so a new head would forget them")
    return features, labels, list(torch.arange(len(rows)).split([len(m) for m in members]))
