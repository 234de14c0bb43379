"""Fetches a data set from the mirrors that torchvision lists."""

import contextlib
import hashlib
import socket
import time
import urllib.request
from collections.abc import Iterator
from http.client import HTTPException, HTTPResponse
from pathlib import Path
from urllib.error import HTTPError, URLError

from bdl._files import atomic_path

_TIMEOUT_SECONDS = 20
_LEAST_BYTES_PER_SECOND = 1000
_MOST_BYTES = 2**26  # the largest archive has 26 MB


def download(class_name: str, folder: Path) -> None:
    """Put the four archives of `torchvision.datasets.<class_name>` into `folder`, or none."""
    import torchvision  # slow to import, and needed only once

    source = getattr(torchvision.datasets, class_name)
    folder.mkdir(parents=True, exist_ok=True)
    # A Python without certificates, which is common on macOS, cannot use https. The checksums
    # still guard the content.
    plain = [mirror.replace("https://", "http://", 1) for mirror in source.mirrors]
    mirrors = list(dict.fromkeys([*source.mirrors, *plain]))
    try:
        archives = {name: _from_any(mirrors, name, md5) for name, md5 in source.resources}
    except ConnectionError as error:
        raise ConnectionError(
            f"could not download {class_name} ({error}). Check the network, or put its four "
            f"idx files into {folder}, or give the folder that holds them as the data root."
        ) from None
    with contextlib.ExitStack() as writes:
        for name, content in archives.items():
            writes.enter_context(atomic_path(folder / name)).write_bytes(content)


def _from_any(mirrors: list[str], name: str, md5: str) -> bytes:
    """The file from the first mirror that has it. Those that fail move to the end of `mirrors`."""
    failures = []
    for mirror in list(mirrors):
        try:
            return _fetch(mirror + name, md5)
        except (OSError, HTTPException, ValueError) as error:
            failures.append(f"{mirror}{name}: {_describe(error)}")
            mirrors.remove(mirror)
            mirrors.append(mirror)
    raise ConnectionError("; ".join(failures))


def _fetch(url: str, md5: str) -> bytes:
    from tqdm import tqdm

    timeout, content = socket.getdefaulttimeout() or _TIMEOUT_SECONDS, bytearray()
    with urllib.request.urlopen(url, timeout=timeout) as response:
        size, name = response.length, url.rpartition("/")[2]
        with tqdm(desc=name, total=size, unit="B", unit_scale=True, disable=None) as bar:
            for piece in _pieces(response, timeout):
                content += piece
                bar.update(len(piece))
    if size is not None and len(content) < size:
        raise ConnectionError(f"it ended after {len(content):,} of {size:,} bytes")
    if hashlib.md5(content, usedforsecurity=False).hexdigest() != md5:
        raise ConnectionError(f"it sent {len(content):,} bytes with the wrong checksum")
    return bytes(content)


def _pieces(response: HTTPResponse, timeout: float) -> Iterator[bytes]:
    """The body as it arrives. The socket's timeout alone would not end a trickle or a flood."""
    began, received = time.monotonic(), 0
    while piece := response.read1(2**16):
        received += len(piece)
        if received > _MOST_BYTES:
            raise ConnectionError(f"it sent more than {_MOST_BYTES:,} bytes")
        if time.monotonic() - began > timeout + received / _LEAST_BYTES_PER_SECOND:
            raise TimeoutError(f"it sent less than {_LEAST_BYTES_PER_SECOND:,} bytes a second")
        yield piece


def _describe(error: Exception) -> str:
    if isinstance(error, HTTPError):
        return f"HTTP status {error.code}"
    if isinstance(error, URLError):
        return str(error.reason)
    # repr names the kind of fault, and escapes what the server wrote.
    return str(error) if isinstance(error, OSError) else repr(error)[:200]
