"""Runs a C function on torch's own OpenMP threads.

A second pool, such as numba's, would compete for the cores with torch's spinning workers, and
numba's OpenMP layer aborts a forked child. Where torch's runtime cannot be reached, one thread does
all the work.
"""

import ctypes
import functools
import os
from typing import Any

import torch

_OWNER_PID = os.getpid()


@functools.cache
def _openmp_parallel() -> Any:
    try:
        # Symbol lookup goes through the libraries that torch links, so this is torch's copy.
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


@functools.cache
def _callable_at(address: int) -> Any:
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)


def run(function_address: int, argument_address: int, *, parallel: bool) -> None:
    """Call the function once on each of torch's threads, or on this thread alone."""
    threads = torch.get_num_threads() if parallel else 1
    # A forked child inherits the pool's bookkeeping but not its threads, and would wait forever.
    if threads > 1 and os.getpid() == _OWNER_PID and (launch := _openmp_parallel()) is not None:
        launch(function_address, argument_address, threads, 0)
    else:
        _callable_at(function_address)(argument_address)
