"""Finding and reading IDX files."""

import gzip
import math
import os
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

_FOLDERS = (".", "raw", "MNIST/raw", "FashionMNIST/raw", "MNIST")
_UNSIGNED_BYTES = b"\x00\x00\x08"


def find_idx(root: Path, stem: str, dims: int) -> Path:
    """Find a file such as train-images-idx3-ubyte under any of its usual names and folders."""
    names = [f"{stem}{mark}idx{dims}-ubyte{end}" for end in ("", ".gz") for mark in "-."]
    for folder in _FOLDERS:
        # Some archives unpack each file into a folder of the same name.
        for within in (".", *names):
            for name in names:
                if (path := root / folder / within / name).is_file():
                    return path
    raise FileNotFoundError(f"found no {names[0]} (or .gz) in {root} or under MNIST/raw there")


def read_idx(path: Path, dims: int) -> Tensor:
    """Read an array of unsigned bytes, gzipped or not, whatever the file's name says."""
    with path.open("rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        stream: Any = gzip.GzipFile(fileobj=raw) if zipped else raw
        try:
            return _parse(stream, path, dims)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is a truncated or damaged gzip file: {error}") from error


def _parse(stream: IO[bytes], path: Path, dims: int) -> Tensor:
    header_size = 4 + 4 * dims
    header = stream.read(header_size)
    magic = _UNSIGNED_BYTES + bytes([dims])
    if len(header) >= 4 and header[:4] != magic:
        raise ValueError(
            f"{path} is not an IDX file of bytes with {dims} dimension(s): "
            f"it starts with {header[:4].hex()}, not {magic.hex()}"
        )
    if len(header) < header_size:
        raise ValueError(f"{path} is truncated: it holds {len(header)} bytes, less than a header")
    shape = struct.unpack(f">{dims}I", header[4:])
    promised = math.prod(shape)
    held = stream.seek(0, os.SEEK_END) - header_size  # streams through gzip and keeps nothing
    if held != promised:
        fault = "is truncated" if held < promised else "is too long"
        raise ValueError(
            f"{path} {fault}: its header promises {promised} bytes for shape {shape}, "
            f"and it holds {held}"
        )
    if promised == 0:
        raise ValueError(f"{path} is empty: its header gives shape {shape}")
    stream.seek(header_size)
    return torch.frombuffer(bytearray(stream.read()), dtype=torch.uint8).view(shape)
