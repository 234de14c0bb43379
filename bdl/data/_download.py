"""Fetches a data set through torchvision."""

import socket
import tempfile
from http.client import HTTPException
from pathlib import Path

_TIMEOUT_SECONDS = 20


def download(class_name: str, folder: Path) -> None:
    """Put the four archives of `torchvision.datasets.<class_name>` into `folder`, or none."""
    import torchvision  # slow to import, and needed only once

    folder.mkdir(parents=True, exist_ok=True)
    timeout = socket.getdefaulttimeout()
    # torchvision sets no timeout, and writes straight to the final name.
    socket.setdefaulttimeout(timeout or _TIMEOUT_SECONDS)
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".download-") as scratch:
            dataset = getattr(torchvision.datasets, class_name)(scratch, train=False, download=True)
            for archive in Path(dataset.raw_folder).glob("*.gz"):
                archive.replace(folder / archive.name)
    except (RuntimeError, OSError, HTTPException) as error:
        cause = str(error).strip().splitlines()[-1:] or [type(error).__name__]
        raise ConnectionError(
            f"could not download {class_name} ({cause[0]}). Check the network, or put its four "
            f"idx files into {folder}, or give the folder that holds them as the data root."
        ) from None
    finally:
        socket.setdefaulttimeout(timeout)
