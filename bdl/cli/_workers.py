"""Processes that run jobs side by side, each of which gets its next job when it is free."""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from multiprocessing import connection
from typing import Any, TypeVar

import torch

from bdl.cli._quiet import quieten

Result = TypeVar("Result")


def _start_worker(workers: int) -> None:
    quieten()
    torch.set_num_threads(max(1, torch.get_num_threads() // workers))
    parent: Any = multiprocessing.parent_process()

    # An orphan would go on writing to the folder that the user is resuming from.
    def die_with_parent() -> None:
        connection.wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


def _process(workers: int) -> ProcessPoolExecutor:
    # Windows cannot fork, and neither CUDA nor Apple's GPU survives a fork.
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker, (workers,))


def share_out(
    job_for: Callable[[int, int], Callable[[], Result]], jobs: int, workers: int
) -> Iterator[tuple[int, Result]]:
    """Run `job_for(number, worker)()` for each number, and yield (number, result) as they end.

    Nothing is queued ahead, so no job starts after a failure or Ctrl-C. One worker is this process.
    """
    if workers == 1:
        yield from ((number, job_for(number, 0)()) for number in range(jobs))
        return
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(_process(workers)) for _ in range(workers)]
        waiting, idle = list(range(jobs)), list(range(workers))
        running: dict[Future[Result], tuple[int, int]] = {}
        while waiting or running:
            while waiting and idle:
                number, worker = waiting.pop(0), idle.pop(0)
                running[processes[worker].submit(job_for(number, worker))] = number, worker
            for finished in wait(running, return_when=FIRST_COMPLETED).done:
                number, worker = running.pop(finished)
                idle.append(worker)
                yield number, finished.result()
