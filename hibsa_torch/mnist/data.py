"""Loading MNIST from a folder, the download cache or the sample in the package."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from .download import DownloadError, cached_mnist
from .idx import find_idx, read_idx

SAMPLE_FOLDER = Path(__file__).with_name("sample")


@dataclass(frozen=True)
class Split:
    """Images as bytes of shape (n, 28, 28), and their labels from 0 to 9."""

    images: Tensor
    labels: Tensor

    def inputs(self) -> Tensor:
        """Return the images as float32 in [0, 1]."""
        return self.images.float().div_(255)

    def to(self, device: torch.device | str) -> "Split":
        return Split(self.images.to(device), self.labels.to(device))

    def __getitem__(self, index: Tensor | slice) -> "Split":
        return Split(self.images[index], self.labels[index])

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class Dataset:
    """Training and test data. `source` says where they came from, for showing to the user."""

    train: Split
    test: Split
    source: str
    is_sample: bool = False


def load_mnist(folder: str | os.PathLike[str] | None = None, *, sample: bool = False) -> Dataset:
    """Load MNIST, or anything in its format such as Fashion-MNIST.

    Args:
        folder: holds the four IDX files, and is only read. Without it MNIST is downloaded once.
            If that fails, the result is the sample that ships with the package.
        sample: take that sample straight away.

    >>> data = load_mnist(sample=True)
    >>> len(data.train), len(data.test), data.is_sample
    (5000, 1000, True)
    """
    if folder is not None:
        if sample:
            raise ValueError(f"ask for either the sample or the folder {folder}, not both")
        return _from_folder(Path(folder).expanduser())
    if sample:
        return _sample("")
    try:
        return _from_folder(cached_mnist())
    except DownloadError as error:
        return _sample(f", because {error}")


def _sample(why: str) -> Dataset:
    source = f"the bundled MNIST sample, not full MNIST{why}"
    return replace(_from_folder(SAMPLE_FOLDER), source=source, is_sample=True)


def _from_folder(folder: Path) -> Dataset:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder; it should hold the four IDX files")
    return Dataset(_read_split(folder, "train"), _read_split(folder, "t10k"), str(folder))


def _read_split(folder: Path, part: str) -> Split:
    image_file = find_idx(folder, f"{part}-images", 3)
    label_file = find_idx(folder, f"{part}-labels", 1)
    images, labels = read_idx(image_file, 3), read_idx(label_file, 1)
    if images.shape[1:] != (28, 28):
        raise ValueError(
            f"{image_file} holds images of shape {tuple(images.shape[1:])}, not 28 x 28"
        )
    if len(images) != len(labels):
        raise ValueError(
            f"{image_file} holds {len(images)} images, {label_file} {len(labels)} labels"
        )
    if labels.max() > 9:
        raise ValueError(
            f"{label_file} holds the label {labels.max().item()}; labels run from 0 to 9"
        )
    return Split(images, labels.long())
