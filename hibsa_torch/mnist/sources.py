"""Finding the four files of one data set in a folder or an archive."""

import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

from .idx import File

PARTS = ("train-images", "train-labels", "t10k-images", "t10k-labels")
# As deep as data/MNIST/raw/train-images-idx3-ubyte/.
DEEPEST = 4

_FILE = re.compile(
    r"(?:(?P<prefix>.+)[-_.])?(?P<split>train|t10k|test)[-_.](?P<kind>images|imgs|labels)"
    r"(?:[-_.]idx[13][-_.]ubyte(?:\.gz)?|\.np[yz])|(?P<keras>[xy])_(?P<half>train|test)\.npy"
)
_TABLE = re.compile(
    r"(?:(?P<prefix>.*?)[-_. ]?)(?P<split>train|test)(?:[-_. ]\w+| ?\(\d+\))?\.[ct]sv(?:\.gz)?"
)
# These folders sort one data set's files, and do not tell data sets apart.
_SORTING = ("raw", "gzip", "train", "test")


class Source(NamedTuple):
    name: str
    place: Path
    files: dict[str, File]


def find_source(root: Path, wanted: str | None = None) -> Source:
    """Return the data set in the folder itself, the only one below it, or the one named MNIST."""
    sources = _sources(root)
    named = [s for s in sources if wanted is None or _plain(s.name) == _plain(wanted)]
    if sources and not named:
        raise ValueError(f"{root} has no data set named {wanted}, only {_listed(sources)}")
    if not named:
        raise FileNotFoundError(
            f"found no train-images-idx3-ubyte (or .gz), mnist.npz, train.csv or zip in {root}"
        )
    choices = (
        named,
        [s for s in named if s.place == root],
        [s for s in named if _plain(s.name) == "mnist"],
    )
    source = next((choice[0] for choice in choices if len(choice) == 1), None)
    if source is None:
        raise ValueError(
            f"{root} holds several data sets: {_listed(named)}. Give the folder of one, or its "
            "name with --dataset"
        )
    if not source.files.keys() & set(PARTS):
        for split, word in (("train", "train"), ("t10k", "test")):
            if f"{split}-table" not in source.files:
                raise FileNotFoundError(
                    f"found no {word}.csv for {source.name} in {source.place}. To split one file "
                    "into training and test data, give its own path"
                )
        return source
    for part in PARTS:
        if part not in source.files:
            file = f"{part}-idx{3 if 'images' in part else 1}-ubyte"
            raise FileNotFoundError(f"found no {file} (or .gz) for {source.name} in {source.place}")
    return source


def _sources(root: Path) -> list[Source]:
    if not root.exists():
        raise FileNotFoundError(
            f"{root} does not exist; it should be a folder, a zip, an .npz or a .csv"
        )
    if not root.is_dir():
        return _grouped(root, _members(root))
    paths = list(_paths(root))
    loose = [(path.relative_to(root), _single(path)) for path in paths if _part_of(path.name)]
    # An archive beside its unpacked files is the same data set.
    archives = [p for p in paths if p.suffix.lower() in (".zip", ".npz") and zipfile.is_zipfile(p)]
    return _grouped(root, loose) or [s for p in archives for s in _grouped(p, _members(p))]


def _paths(root: Path) -> Iterator[Path]:
    for folder, below, names in os.walk(root, followlinks=True):
        deep = len(Path(folder).relative_to(root).parts) >= DEEPEST
        below[:] = [] if deep else sorted(name for name in below if not name.startswith("."))
        yield from (Path(folder, name) for name in sorted(names))


def _members(path: Path) -> list[tuple[PurePath, File]]:
    try:
        archive = zipfile.ZipFile(path)
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is no folder, and no whole zip or .npz file") from error
    names = sorted(name for name in archive.namelist() if not name.endswith("/"))
    return [(PurePath(name), zipfile.Path(archive, name)) for name in names]


def _single(path: Path) -> File:
    """KMNIST also comes as four .npz files of one array each."""
    members = _members(path) if path.suffix.lower() == ".npz" else []
    return members[0][1] if members else path


def _grouped(root: Path, files: Sequence[tuple[PurePath, File]]) -> list[Source]:
    found: dict[tuple[Path, str], dict[str, File]] = defaultdict(dict)
    for relative, file in files:
        if (matched := _part_of(relative.name)) is not None:
            folders = list(relative.parts[:-1])
            while folders and (folders[-1].lower() in _SORTING or _part_of(folders[-1])):
                folders.pop()
            found[root.joinpath(*folders), matched[0]].setdefault(matched[1], file)
    sources = [Source(prefix or _name_of(place), place, f) for (place, prefix), f in found.items()]
    # Tables beside a data set's own four files are copies, or something else altogether.
    return [s for s in sources if s.files.keys() & set(PARTS)] or sources


def _part_of(name: str) -> tuple[str, str] | None:
    """Return the data set's name if the file's has it, and which of the four files it is."""
    match = _FILE.fullmatch(name.lower()) or _TABLE.fullmatch(name.lower())
    if match is None or name.startswith((".", "~$")):
        return None
    if match.re is _TABLE:
        return match["prefix"], "train-table" if match["split"] == "train" else "t10k-table"
    split = "train" if "train" in (match["split"], match["half"]) else "t10k"
    kind = "labels" if match["kind"] == "labels" or match["keras"] == "y" else "images"
    return match["prefix"] or "", f"{split}-{kind}"


def _name_of(place: Path) -> str:
    place = Path(os.path.abspath(place))
    place = place.parent if place.name.lower() in _SORTING else place
    return place.stem if place.is_file() else place.name


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def _listed(sources: list[Source]) -> str:
    return ", ".join(f"{source.name} ({source.place})" for source in sources)
