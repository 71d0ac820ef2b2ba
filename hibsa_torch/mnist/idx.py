"""Reading arrays of bytes from IDX and NumPy files, without trusting their headers."""

import gzip
import math
import struct
import zipfile
import zlib
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

# EMNIST's largest file has half of this.
MOST_BYTES = 2**30

_UNSIGNED_BYTES = b"\x00\x00\x08"
_CHUNK = 2**20
_DAMAGED = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile)


def inflated(raw: IO[bytes]) -> Any:
    """Return the file's content as a stream, through gzip if its first bytes say so."""
    is_gzipped = raw.read(2) == b"\x1f\x8b"
    raw.seek(0)
    return gzip.GzipFile(fileobj=raw) if is_gzipped else raw


def read_array(raw: IO[bytes], name: str, dims: int) -> Tensor:
    """Read an IDX or .npy array, gzipped or not, whatever the file's name says."""
    try:
        start = raw.read(2)
        raw.seek(0)
        return _npy(raw, name, dims) if start == b"\x93N" else _idx(inflated(raw), name, dims)
    except _DAMAGED as error:
        raise ValueError(f"{name} is a truncated or damaged gzip or zip file: {error}") from error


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
    return torch.frombuffer(_body(stream, name, shape, 1), dtype=torch.uint8).view(shape)


def _npy(stream: IO[bytes], name: str, dims: int) -> Tensor:
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, by_columns, dtype = read_header(stream)
    if dtype.kind not in "iu":
        raise ValueError(f"{name} holds {dtype}; save pixels and labels as integers up to 255")
    array = np.frombuffer(_body(stream, name, shape, dtype.itemsize), dtype)
    if array.min() < 0 or array.max() > 255:
        raise ValueError(f"{name} holds values from {array.min()} to {array.max()}, not 0 to 255")
    array = array.reshape(shape, order="F" if by_columns else "C").astype(np.uint8, order="C")
    each = (28, 28) if dims == 3 else ()
    fits = array.ndim > 0 and array[0].size == math.prod(each)
    if not fits and array.ndim != dims:
        raise ValueError(f"{name} has shape {shape}, not {('n', *each)}")
    return torch.from_numpy(array.reshape(len(array), *each) if fits else array)


def _body(stream: IO[bytes], name: str, shape: tuple[int, ...], itemsize: int) -> bytearray:
    promised = math.prod(shape) * itemsize
    claim = f"its header promises {promised} bytes for shape {shape}"
    if promised > MOST_BYTES:
        raise ValueError(
            f"{name} is truncated or too large: {claim}, and the limit is {MOST_BYTES}"
        )
    body = bytearray()
    # One byte more shows that it is too long, however much more it would inflate to.
    while chunk := stream.read(min(_CHUNK, promised + 1 - len(body))):
        body += chunk
    if len(body) > promised:
        raise ValueError(f"{name} is too long: {claim}, and it holds more")
    if len(body) < promised:
        raise ValueError(f"{name} is truncated: {claim}, and it holds {len(body)}")
    if promised == 0:
        raise ValueError(f"{name} is empty: its header gives shape {shape}")
    return body
