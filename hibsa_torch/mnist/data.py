"""Loading MNIST from a folder, the download cache or the sample in the package."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from .download import DownloadError, cached_mnist
from .idx import read_array
from .sources import Source, find_source
from .tables import read_table

SAMPLE_FOLDER = Path(__file__).with_name("sample")
# Of a single table, one row in this many is for testing, as in MNIST's own split.
TEST_EVERY = 7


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
    """Training and test data. `name` and `source` tell the user what and where they are."""

    train: Split
    test: Split
    source: str
    is_sample: bool = False
    name: str = "MNIST"


def load_mnist(
    folder: str | os.PathLike[str] | None = None, *, sample: bool = False, name: str | None = None
) -> Dataset:
    """Load MNIST, or anything in its format such as Fashion-MNIST.

    Args:
        folder: a folder, a zip, Keras's mnist.npz or one CSV file, which is only read. Without it
            MNIST is downloaded once. If that fails, this warns and returns the package's sample.
        sample: take that sample straight away.
        name: which data set to take, where the folder holds several.

    Raises:
        ValueError, OSError: if the files are missing, damaged or ambiguous.

    >>> data = load_mnist(sample=True)
    >>> len(data.train), len(data.test), data.is_sample
    (5000, 1000, True)
    """
    if folder is not None:
        if sample:
            raise ValueError(f"ask for either the sample or the folder {folder}, not both")
        return _from_folder(Path(os.path.expanduser(folder)), name)
    if name is not None:
        raise ValueError(f"the data set {name} needs the folder that holds it")
    if sample:
        return _sample("")
    try:
        return _from_folder(cached_mnist())
    except DownloadError as error:
        data = _sample(f", because {error}")
    warnings.warn(f"using {data.source}", stacklevel=2)
    return data


def _sample(why: str) -> Dataset:
    source = f"the bundled MNIST sample, not full MNIST{why}"
    return replace(_from_folder(SAMPLE_FOLDER), source=source, is_sample=True, name="MNIST sample")


def _from_folder(folder: Path, name: str | None = None) -> Dataset:
    if folder.is_file() and folder.name.lower().endswith((".csv", ".tsv", ".csv.gz", ".txt")):
        whole = Split(*read_table(folder))
        is_test = torch.arange(len(whole)) % TEST_EVERY == TEST_EVERY - 1
        where = _printable(f"{folder}, with every {TEST_EVERY}th row held out")
        return Dataset(whole[~is_test], whole[is_test], where, name=_printable(folder.stem))
    source = find_source(folder, name)
    train, test = _read_split(source, "train"), _read_split(source, "t10k")
    return Dataset(train, test, _printable(str(source.place)), name=_printable(source.name))


def _printable(text: str) -> str:
    """A path may hold bytes that are not text."""
    return text.encode(errors="replace").decode()


def _read_split(source: Source, part: str) -> Split:
    if f"{part}-images" not in source.files:
        return Split(*read_table(source.files[f"{part}-table"]))
    image_file, label_file = source.files[f"{part}-images"], source.files[f"{part}-labels"]
    images, labels = read_array(image_file, 3), read_array(label_file, 1)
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
