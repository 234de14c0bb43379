"""What all compiled code shares. Importing this does not import numba."""

import os
from collections.abc import Callable
from typing import Any


def is_enabled() -> bool:
    """False under `NUMBA_DISABLE_JIT`, where tensor operations replace the kernels."""
    return os.environ.get("NUMBA_DISABLE_JIT", "0") == "0"


def cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """`function` compiled by one of numba's decorators, and kept on disk if that is possible."""
    try:
        return compiler(cache=True, error_model="numpy", **options)(function)
    except (RuntimeError, OSError):  # no folder that the cache can be written to
        return compiler(error_model="numpy", **options)(function)
