"""Reading arrays of bytes from IDX and NumPy files, without trusting their headers."""

import contextlib
import gzip
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

File = Path | zipfile.Path

# EMNIST's largest file has half of this.
MOST_BYTES = 2**30

_UNSIGNED_BYTES = b"\x00\x00\x08"
_CHUNK = 2**20


@contextlib.contextmanager
def opened(file: File) -> Iterator[Any]:
    """Yield the file's content. Browsers unpack a .gz and keep its name, so its bytes decide."""
    try:
        with file.open("rb") as raw:
            is_gzipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            yield gzip.GzipFile(fileobj=raw) if is_gzipped else raw
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"{file} is a truncated or damaged gzip or zip file: {error}") from error
    except RuntimeError as error:  # a zip that needs a password
        raise ValueError(f"cannot read {file}: {error}") from error


def read_array(file: File, dims: int) -> Tensor:
    with opened(file) as stream:
        return (_npy if file.name.lower().endswith(".npy") else _idx)(stream, str(file), dims)


def _idx(stream: IO[bytes], name: str, dims: int) -> Tensor:
    header_size = 4 + 4 * dims
    header = stream.read(header_size)
    magic = _UNSIGNED_BYTES + bytes([dims])
    if len(header) >= 4 and header[:4] != magic:
        raise ValueError(
            f"{name} is not an IDX file of bytes with {dims} dimension(s): "
            f"it starts with {header[:4].hex()}, not {magic.hex()}"
        )
    if len(header) < header_size:
        raise ValueError(f"{name} is truncated: it holds {len(header)} bytes, less than a header")
    shape = struct.unpack(f">{dims}I", header[4:])
    promised, body = _checked_size(name, shape, 1), bytearray()
    # One byte more shows that it is too long, however much more it would inflate to.
    while chunk := stream.read(min(_CHUNK, promised + 1 - len(body))):
        body += chunk
    if len(body) != promised:
        fault = "is too long" if len(body) > promised else "is truncated"
        raise ValueError(f"{name} {fault}: its header promises {promised} bytes for shape {shape}")
    return torch.frombuffer(body, dtype=torch.uint8).view(shape)


def _npy(stream: IO[bytes], name: str, dims: int) -> Tensor:
    try:
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        _checked_size("it", shape, dtype.itemsize)
        stream.seek(0)
        array = np.load(stream)
    except ValueError as error:
        raise ValueError(f"cannot read {name}: {error}") from error
    if dtype.kind not in "iu":
        raise ValueError(f"{name} holds {dtype}; save pixels and labels as integers up to 255")
    if array.min() < 0 or array.max() > 255:
        raise ValueError(f"{name} holds values from {array.min()} to {array.max()}, not 0 to 255")
    each = (28, 28) if dims == 3 else ()
    if array.ndim == 0 or array[0].size != math.prod(each):
        raise ValueError(f"{name} has shape {shape}, not {('n', *each)}")
    return torch.from_numpy(array.astype(np.uint8, order="C").reshape(len(array), *each))


def _checked_size(name: str, shape: tuple[int, ...], itemsize: int) -> int:
    size = math.prod(shape) * itemsize
    if not 0 < size <= MOST_BYTES:
        raise ValueError(
            f"{name} is empty, damaged or too large: its header promises {size} bytes for shape "
            f"{shape}, and the limit is {MOST_BYTES}"
        )
    return size
