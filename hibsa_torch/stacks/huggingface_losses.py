"""The loss of each sample or token of a transformers model, which itself gives only their mean."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._tensors import widen
from ..losses.inputs.grouping import IGNORED


class Scored(NamedTuple):
    """Tensors of one shape, with a row for each sequence. `correct` is None without classes."""

    losses: Tensor
    counted: Tensor
    correct: Tensor | None


def predicts_next_token(model: Any) -> bool:
    generates = getattr(model, "can_generate", lambda: False)()
    return generates and not getattr(model.config, "is_encoder_decoder", False)


def scored(logits: Tensor, labels: Tensor, model: Any, smoothing: float) -> Scored:
    """Choose the loss as transformers does. The entry of a token is the loss of predicting it."""
    logits, labels = widen(logits), labels.to(logits.device)
    problem = getattr(getattr(model, "config", None), "problem_type", None)
    if problem == "regression" or (problem is None and logits.shape[-1] == 1):
        return _of_targets(functional.mse_loss, logits, labels)
    if problem == "multi_label_classification" or labels.is_floating_point():
        return _of_targets(functional.binary_cross_entropy_with_logits, logits, labels)
    shifted = predicts_next_token(model)
    if shifted:  # prompt tuning puts tokens of its own in front
        logits = logits[:, -labels.shape[1] :]
        labels = functional.pad(labels[:, 1:], (0, 1), value=IGNORED)
    if labels.numel() != logits.shape[:-1].numel():
        raise ValueError(
            f"logits of shape {tuple(logits.shape)} do not fit labels of shape "
            f"{tuple(labels.shape)}; override `score` for this model"
        )
    labels = labels.reshape(len(logits), -1).long()
    losses = functional.cross_entropy(
        logits.flatten(0, -2), labels.flatten(), reduction="none", label_smoothing=smoothing
    )
    parts = losses.view_as(labels), labels != IGNORED, logits.argmax(-1).view_as(labels) == labels
    return Scored(*(part.roll(1, 1) if shifted else part for part in parts))


def _of_targets(loss: Any, logits: Tensor, labels: Tensor) -> Scored:
    losses = loss(logits, labels.to(logits).view_as(logits), reduction="none").flatten(1)
    return Scored(losses, torch.ones_like(losses, dtype=torch.bool), None)
