"""Writing and reading the command's files so that a kill never leaves half of one."""

import contextlib
import json
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import torch


def check_output(flag: str, path: Path, is_ours: Callable[[Path], bool]) -> None:
    """Fail now, rather than after the training, and never replace a file of another kind."""
    if path.is_dir():
        raise IsADirectoryError(f"{flag} {path} is a folder, not a file")
    if path.is_file() and path.stat().st_size and not is_ours(path):
        raise FileExistsError(f"{flag} {path} holds something else; remove it or name another file")
    try:
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError("it is read-only")
        if path.is_file() or not path.exists():
            _partial(path).touch()
            _partial(path).unlink(missing_ok=True)  # another rank may have been quicker
    except OSError as error:
        raise type(error)(f"{flag} {path} cannot be written: {error.strerror or error}") from error


def json_object(path: Path) -> dict[str, Any]:
    """Return the file's JSON object, or an empty one if it holds anything else."""
    try:
        found = json.loads(path.read_bytes())
    except ValueError:
        return {}
    return found if isinstance(found, dict) else {}


def _partial(path: Path) -> Path:
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name}.partial")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of `path` once it is whole."""
    if path.exists() and not path.is_file():  # a pipe or /dev/stdout must not be replaced
        with path.open("wb") as stream:
            yield stream
        return
    try:
        with _partial(path).open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(_partial(path), os.path.realpath(path))
    finally:
        _partial(path).unlink(missing_ok=True)


def load_checkpoint(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            damaged = archive.testzip()  # torch writes checksums, but does not read them
        if damaged is None:
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler raises all kinds of errors on foreign bytes
        raise ValueError(f"it is damaged or no checkpoint ({type(error).__name__})") from error
    raise ValueError(f"it is damaged: the checksum of {damaged} does not match")
