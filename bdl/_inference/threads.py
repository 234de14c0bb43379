"""Keeps SciPy's threads from competing with torch's."""

import functools
from typing import Any


@functools.cache
def scipy_threads() -> Any:
    """SciPy's BLAS pools. Left to spin after each L-BFGS update, they halve torch's speed."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    return pools.select(filepath=[p["filepath"] for p in pools.info() if "scipy" in p["filepath"]])
