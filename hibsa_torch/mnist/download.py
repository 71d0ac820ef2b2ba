"""torchvision's MNIST download, cached."""

import contextlib
import http.client
import os
import sys
import tempfile
from pathlib import Path

from .sources import find_source


class DownloadError(OSError):
    """MNIST could not be fetched."""


def cached_mnist() -> Path:
    """Return the folder with the MNIST files, after downloading them if any is missing."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hibsa-torch"
    folder = cache / "MNIST"
    with contextlib.suppress(FileNotFoundError):
        return find_source(folder).place
    try:
        from torchvision.datasets import MNIST  # RuntimeError: built for another torch

        (folder / "raw").mkdir(parents=True, exist_ok=True)
        # Only whole files reach the cache.
        with tempfile.TemporaryDirectory(dir=cache) as new, contextlib.redirect_stdout(sys.stderr):
            for file in Path(MNIST(new, download=True).raw_folder).iterdir():
                os.replace(file, folder / "raw" / file.name)
    except ImportError as error:
        raise DownloadError("the download needs torchvision, from the mnist extra") from error
    except (OSError, RuntimeError, http.client.HTTPException) as error:
        raise DownloadError(f"the download failed ({' '.join(str(error).split())})") from error
    return folder
