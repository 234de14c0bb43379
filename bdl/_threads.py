"""Runs a C function on as many threads as torch uses.

They are torch's own OpenMP threads if its runtime can be reached, since a second pool would compete
for the cores with those spinning workers. Elsewhere, as on Windows, they are threads of our own.
numba's pool would not do, because its OpenMP layer aborts a forked child.
"""

import contextlib
import ctypes
import functools
import os
import queue
import sys
import threading
from collections.abc import Callable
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


class _Job:
    """One call, with a seat for each thread that may help. A helper holds its seat as it works."""

    def __init__(self, work: Callable[[], None], helpers: int) -> None:
        self.work = work
        self.seats = [threading.Lock() for _ in range(helpers)]
        self.is_open = True

    def close(self) -> None:
        """Turn away the helpers that have not begun, and wait for the others."""
        self.is_open = False
        for seat in self.seats:
            with seat:
                pass

    def close_despite_interrupts(self) -> None:
        while True:
            try:
                return self.close()
            except BaseException:
                continue


class _Pool:
    """Threads that sleep between jobs. They run side by side because ctypes releases the GIL.

    A `ThreadPoolExecutor` refuses work once the interpreter begins to exit, and an interrupt in its
    `submit` can leave work running that nobody waits for.
    """

    def __init__(self) -> None:
        self._invitations: queue.SimpleQueue[tuple[_Job, threading.Lock]] = queue.SimpleQueue()
        self._size = 0

    def _serve(self) -> None:
        while True:
            job, seat = self._invitations.get()
            with seat:
                if job.is_open:
                    job.work()

    def _grow_to(self, size: int) -> None:
        with contextlib.suppress(RuntimeError):  # no thread may start, so fewer do the work
            while self._size < size and not sys.is_finalizing():
                threading.Thread(target=self._serve, name="bdl-kernel", daemon=True).start()
                self._size += 1

    def run(self, work: Callable[[], None], helpers: int) -> None:
        if self._size < helpers:
            self._grow_to(helpers)
        job = _Job(work, min(helpers, self._size))
        try:
            for seat in job.seats:
                self._invitations.put((job, seat))
            work()
            job.close()
        except BaseException:
            # The caller is about to free the memory that the helpers write to.
            job.close_despite_interrupts()
            raise


_pool = _Pool()


def run(function_address: int, argument_address: int, *, parallel: bool) -> None:
    """Call the function on this thread and, if `parallel`, on up to as many as torch uses in all.

    Each call must claim pieces of the work until none is left, since the number of calls varies.
    None of them is still running when this returns or raises.
    """
    threads = torch.get_num_threads() if parallel else 1
    # A forked child inherits a pool's bookkeeping but not its threads; OpenMP would wait forever.
    if threads == 1 or os.getpid() != _OWNER_PID:
        _callable_at(function_address)(argument_address)
    elif (launch := _openmp_parallel()) is not None:
        launch(function_address, argument_address, threads, 0)
    else:
        _pool.run(functools.partial(_callable_at(function_address), argument_address), threads - 1)
