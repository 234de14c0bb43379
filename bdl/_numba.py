"""What all compiled code shares. Importing this does not import numba."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any


def is_enabled() -> bool:
    """False under `NUMBA_DISABLE_JIT`, where tensor operations replace the kernels."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"


def source_digest(*files: str | Path | None) -> str:
    """A mark of the files that a kernel inlines, and of `_pointers.py`, to put in its name.

    numba names cache files after the function, and watches only that function's file for changes.
    """
    paths = [Path(__file__).with_name("_pointers.py"), *(Path(str(file)) for file in files)]
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()[:12]


def cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """`function` compiled by one of numba's decorators, and kept on disk if that is possible."""
    try:
        return compiler(cache=True, error_model="numpy", **options)(function)
    except (RuntimeError, OSError):  # no folder that the cache can be written to
        return compiler(error_model="numpy", **options)(function)
