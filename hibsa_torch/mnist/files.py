"""Writing and reading the command's files so that a kill never leaves half of one."""

import io
import os
from pathlib import Path
from typing import Any

import torch


def check_writable(flag: str, path: Path) -> None:
    """Fail now, rather than after the training."""
    if path.is_dir():
        raise IsADirectoryError(f"{flag} {path} is a folder, not a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(f"{flag} {path} cannot be written")


def write_atomically(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():  # a pipe or /dev/stdout must not be replaced
        path.write_bytes(content)
        return
    path = path.resolve()
    partial = path.with_name(path.name + ".partial")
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
        return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler raises all kinds of errors on foreign bytes
        raise ValueError(f"it is damaged or no checkpoint ({type(error).__name__})") from error
