"""torchvision's MNIST download, cached, and quick to give up."""

import contextlib
import http.client
import os
import socket
import sys
import tempfile
from pathlib import Path

TIMEOUT_SECONDS = 4.0


class DownloadError(OSError):
    """MNIST could not be fetched."""


def cached_mnist() -> Path:
    """Return the folder with the MNIST files, after downloading them if they are not there."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hibsa-torch"
    folder = cache / "MNIST"
    if folder.is_dir():
        return folder
    try:
        from torchvision.datasets import MNIST
    except (ImportError, RuntimeError) as error:  # RuntimeError: built for another torch
        raise DownloadError(
            f"the download needs torchvision, from the mnist extra ({error})"
        ) from error
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(TIMEOUT_SECONDS)  # torchvision sets none of its own
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # Only a whole download gets the cache's name.
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            with contextlib.redirect_stdout(sys.stderr):
                MNIST(scratch, download=True)
            Path(scratch, "MNIST").rename(folder)
    except (OSError, RuntimeError, http.client.HTTPException) as error:
        if not folder.is_dir():  # another process may have got there first
            reason = (str(error).strip().splitlines() or [type(error).__name__])[-1]
            raise DownloadError(f"the download failed ({reason})") from error
    finally:
        socket.setdefaulttimeout(timeout)
    return folder
