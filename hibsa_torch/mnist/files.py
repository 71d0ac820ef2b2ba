"""Writing and reading the command's files so that a kill never leaves half of one."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch


def check_writable(flag: str, path: Path) -> None:
    """Fail now, rather than after the training."""
    if path.is_dir():
        raise IsADirectoryError(f"{flag} {path} is a folder, not a file")
    try:
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError("it is read-only")
        if path.is_file() or not path.exists():
            _partial(path).touch()
            _partial(path).unlink(missing_ok=True)
    except OSError as error:
        raise type(error)(f"{flag} {path} cannot be written: {error.strerror or error}") from error


def resolved(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Path.resolve raises on a loop of links


def _partial(path: Path) -> Path:
    path = resolved(path)
    return path.with_name(path.name + ".partial")


def write_atomically(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():  # a pipe or /dev/stdout must not be replaced
        path.write_bytes(content)
        return
    path, partial = resolved(path), _partial(path)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    write_atomically(path, buffer.getvalue())


def load_checkpoint(path: Path) -> Any:
    content = path.read_bytes()
    try:
        # torch writes a checksum for each record, but does not read them.
        damaged = zipfile.ZipFile(io.BytesIO(content)).testzip()
        if damaged is None:
            return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler raises all kinds of errors on foreign bytes
        raise ValueError(f"it is damaged or no checkpoint ({type(error).__name__})") from error
    raise ValueError(f"it is damaged: the checksum of {damaged} does not match")
