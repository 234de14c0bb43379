"""Reads the idx files that MNIST and its relatives come in."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

MAX_BYTES = 2**30
_UNSIGNED_BYTES = b"\0\0\x08"
_REMEDY = "Replace it with a good copy, or delete the data set's files to download them again."


def read_idx(path: Path, item_shape: tuple[int, ...]) -> np.ndarray:
    """An array [n, *item_shape] of bytes. The content, not the name, says if a file is gzipped."""
    try:
        with path.open("rb") as raw:
            gzipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            file = gzip.GzipFile(fileobj=raw) if gzipped else raw
            dimensions = len(item_shape) + 1
            header = file.read(4 + 4 * dimensions)
            if header[:4] != _UNSIGNED_BYTES + bytes([dimensions]):
                kind = "images" if item_shape else "labels"
                raise ValueError(f"{path} is not an idx file of {kind}. {_REMEDY}")
            shape = struct.unpack(f">{dimensions}I", header[4:])
            size = math.prod(shape)
            if shape[1:] != item_shape:
                raise ValueError(f"{path} holds items of size {shape[1:]}, not {item_shape}.")
            if not 0 < size <= MAX_BYTES:
                raise ValueError(f"{path} declares {size:,} bytes; the limit is 1 byte to 1 GiB.")
            content = file.read(size + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile, struct.error):
        raise ValueError(f"{path} is truncated or damaged. {_REMEDY}") from None
    if len(content) != size:
        problem = "is truncated" if len(content) < size else "is longer than its header says"
        raise ValueError(f"{path} {problem}: it should hold {size:,} bytes of data. {_REMEDY}")
    return np.frombuffer(content, np.uint8).reshape(shape)
