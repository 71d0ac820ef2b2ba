"""UCI Adult (Becker and Kohavi, 1996, doi:10.24432/C5XW20): its two original files as tensors."""

import csv
import gzip
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

NUMERIC = (0, 4, 10, 11, 12)  # column 2 is a census weight, not a feature
CATEGORICAL = (1, 3, 5, 6, 7, 8, 9, 13)
RACE, SEX, LABEL = 8, 9, 14


class People(NamedTuple):
    inputs: Tensor
    labels: Tensor
    sex: Tensor
    race: Tensor


def load(folder: Path) -> tuple[People, People]:
    """Return the training and the test file, encoded by the statistics of the first."""
    files = [_rows(folder, name) for name in ("adult.data", "adult.test")]
    rows, size = files[0] + files[1], len(files[0])
    numbers = torch.tensor([[float(row[column]) for column in NUMERIC] for row in rows])
    numbers = (numbers - numbers[:size].mean(0)) / numbers[:size].std(0)
    codes = {column: _codes([row[column] for row in rows]) for column in CATEGORICAL}
    inputs = torch.cat([numbers, *(one_hot(code) for code in codes.values())], 1)
    labels = torch.tensor([int(row[LABEL].startswith(">")) for row in rows])
    whole = (inputs, labels, codes[SEX], codes[RACE])
    return People(*(part[:size] for part in whole)), People(*(part[size:] for part in whole))


def _rows(folder: Path, name: str) -> list[list[str]]:
    path = next((p for p in (folder / name, folder / f"{name}.gz") if p.exists()), None)
    if path is None:
        raise FileNotFoundError(f"{folder} has neither {name} nor {name}.gz")
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
        return [row for row in csv.reader(file, skipinitialspace=True) if len(row) == LABEL + 1]


def _codes(values: list[str]) -> Tensor:
    numbers = {value: number for number, value in enumerate(sorted(set(values)))}
    return torch.tensor([numbers[value] for value in values])
