"""Five tasks on which the worst group differs from the average, each with a validation split."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from common.group_training import Grouped
from torch import Tensor, nn
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample

from hibsa_torch.mnist import Split, load_mnist
from tasks import adult

HIDDEN, LR, BATCH, STEPS = 64, 1e-3, 128, 1500
VALIDATION_SHARE = 0.2
PATCH_AGREES, LONG_TAIL, RANDOM_LABELS = 0.97, 30, 0.4


class Task(NamedTuple):
    train: Grouped
    validation: Grouped
    test: Grouped

    def network(self) -> nn.Module:
        inputs, classes = self.train.inputs.shape[1], int(self.train.labels.max()) + 1
        return nn.Sequential(nn.Linear(inputs, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, classes))


def adult_task(folder: Path, groups_of: Callable[[adult.People], Tensor]) -> Task:
    known, test = (Grouped(p.inputs, p.labels, groups_of(p)) for p in adult.load(folder))
    rows = torch.arange(len(known.labels))
    cut = int(len(rows) * (1 - VALIDATION_SHARE))
    return Task(known[rows[:cut]], known[rows[cut:]], test)


def all_tasks(adult_folder: Path, mnist_folder: Path | None) -> dict[str, Task]:
    data = load_mnist(mnist_folder)
    cut = int(len(data.train) * (1 - VALIDATION_SHARE))

    def digits(make: Callable[[Split, bool], Grouped]) -> Task:
        torch.manual_seed(0)
        return Task(
            make(data.train[:cut], True), make(data.train[cut:], False), make(data.test, False)
        )

    return {
        "Adult, label by sex": adult_task(adult_folder, lambda p: 2 * p.sex + p.labels),
        "Adult, label by race": adult_task(adult_folder, lambda p: 2 * p.race + p.labels),
        "Misleading patch": digits(_with_patch),
        "Digit by rotation": digits(_rotated),
        "One noisy group": digits(_with_noisy_turn),
    }


def _images(split: Split) -> Tensor:
    return split.inputs().view(-1, 1, 28, 28)


def _pooled(images: Tensor) -> Tensor:
    return avg_pool2d(images, 2).flatten(1)


def _with_patch(split: Split, training: bool) -> Grouped:
    """Is the digit at least 5? A corner patch gives it away in training, and not afterwards."""
    labels = (split.labels >= 5).long()
    agrees = torch.rand(len(labels)) < (PATCH_AGREES if training else 0.5)
    patch = torch.where(agrees, labels, 1 - labels)
    images = _images(split).clone()
    images[:, 0, :4, :4] = patch[:, None, None].float()
    return Grouped(_pooled(images), labels, 2 * labels + patch)


def _rotated(split: Split, training: bool) -> Grouped:
    """Ten digits at ten angles. In training, the groups shrink from the first to the last."""
    labels = split.labels.long()
    turns = torch.randint(10, labels.shape)
    groups = 10 * labels + turns
    if training:
        kept = LONG_TAIL ** -torch.linspace(0, 1, 100)
        rows = torch.rand(len(labels)) < kept[groups]
        split, labels, turns, groups = split[rows], labels[rows], turns[rows], groups[rows]
    angles = turns * torch.pi / 18
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros(len(angles))
    matrices = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
    grid = affine_grid(matrices, [len(angles), 1, 28, 28], align_corners=False)
    return Grouped(_pooled(grid_sample(_images(split), grid, align_corners=False)), labels, groups)


def _with_noisy_turn(split: Split, training: bool) -> Grouped:
    """Four quarter turns. In training, some of the last one's labels are random."""
    labels, images = split.labels.long(), _images(split).clone()
    groups = torch.randint(4, labels.shape)
    for turn in range(1, 4):
        images[groups == turn] = images[groups == turn].rot90(turn, (2, 3))
    if training:
        noisy = (groups == 3) & (torch.rand(len(labels)) < RANDOM_LABELS)
        labels = torch.where(noisy, torch.randint(10, labels.shape), labels)
    return Grouped(_pooled(images), labels, groups)
