"""Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), with each class as a group."""

import argparse
from functools import partial
from pathlib import Path

import torch
from common.group_training import Grouped

from hibsa_torch.mnist import load_mnist

DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
ADAMW = partial(torch.optim.AdamW, weight_decay=0.1, fused=True)
LR, TUNING_SEED = 0.01, 100


def add_data_flag(flags: argparse.ArgumentParser) -> None:
    text = "IDX files (default: those of Debian's dataset-fashion-mnist)"
    flags.add_argument("--data", type=Path, default=DEBIAN_FOLDER, metavar="DIR", help=text)


def splits(folder: Path) -> tuple[Grouped, Grouped, Grouped]:
    """Return training, validation (the last sixth of the training file) and test data."""
    data = load_mnist(folder)
    cut = len(data.train) * 5 // 6
    train, validation, test = (
        Grouped.of(split, lambda labels: labels)
        for split in (data.train[:cut], data.train[cut:], data.test)
    )
    # Sigmoid layers learn faster from centred inputs.
    mean = train.inputs.mean(0)
    for part in (train, validation, test):
        part.inputs.sub_(mean)
    return train, validation, test
