"""The threads that run kernels where torch's OpenMP runtime cannot be reached."""

import ctypes
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import bdl
from bdl import _threads
from tests.helpers import needs_fork, python

Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@pytest.fixture(autouse=True)
def _without_openmp(monkeypatch):
    monkeypatch.setattr(_threads, "_openmp_parallel", lambda: None)
    monkeypatch.setattr(_threads, "_pool", _threads._Pool())
    yield
    torch.set_num_threads(1)


def run(function, threads, parallel=True):
    torch.set_num_threads(threads)
    kernel = Kernel(function)
    _threads.run(ctypes.cast(kernel, ctypes.c_void_p).value, 7, parallel=parallel)


def chain(threads):
    torch.set_num_threads(threads)
    params = [torch.ones(size, requires_grad=True) for size in (300_000, 7, 50_000)]
    sampler = bdl.optim.SGNHT(params, 0.05, num_data=20, seed=5)
    for _ in range(10):
        for param in params:
            param.grad = param.detach().clone()
        sampler.step()
    return torch.cat(params).detach()


def test_torch_sets_the_number_of_threads():
    for threads, parallel, expected in (2, True, 2), (4, True, 4), (3, True, 3), (4, False, 1):
        calls, together = [], threading.Barrier(expected, timeout=60)

        def kernel(argument, calls=calls, together=together):
            together.wait()
            time.sleep(0.01)  # gives one thread too many the time to arrive
            calls.append((threading.get_ident(), argument))

        run(kernel, threads, parallel)
        assert len(calls) == len(set(calls)) == expected
        assert (threading.get_ident(), 7) in calls


def test_neither_the_thread_count_nor_a_second_caller_changes_a_chain():
    expected = chain(1)
    assert chain(3).equal(expected)
    assert _threads._pool._size == 2
    with ThreadPoolExecutor(2) as callers:
        assert all(result.equal(expected) for result in callers.map(chain, [2, 4, 3, 2]))


def test_a_late_helper_leaves_a_finished_call_alone():
    busy, freed, calls = threading.Barrier(3, timeout=60), threading.Event(), []

    def occupy(_):
        busy.wait()
        freed.wait(60)

    with ThreadPoolExecutor(1) as caller:
        caller.submit(run, occupy, 2)
        busy.wait()
        _threads._pool.run(lambda: calls.append("call"), 1)
        freed.set()
    both = threading.Barrier(2, timeout=60)
    run(lambda _: both.wait(), 2)  # the helper has now passed the earlier invitation
    assert calls == ["call"]


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="sends a signal to one thread")
def test_interrupts_wait_for_the_helpers():
    both, heard, finished = threading.Barrier(2, timeout=60), threading.Semaphore(0), []

    def interrupt(*_):
        heard.release()
        raise KeyboardInterrupt

    def work():
        both.wait()
        if threading.current_thread() is not threading.main_thread():
            for _ in range(3):
                time.sleep(0.05)
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                heard.acquire(timeout=5)
            time.sleep(0.05)
            finished.append(True)

    before = signal.signal(signal.SIGINT, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            _threads._pool.run(work, 1)
        assert finished
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_caller_works_alone_if_no_thread_may_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    run((calls := []).append, 3)
    assert calls == [7]
    assert _threads._pool._invitations.empty()


# A stub stands for torch, whose import would take most of the time.
FORK_AND_EXIT = """
import atexit, ctypes, gc, os, sys, types

sys.modules["torch"] = torch = types.SimpleNamespace(get_num_threads=lambda: 2)
from bdl import _threads

_threads._openmp_parallel = lambda: None
calls = []
kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(calls.append)
address = ctypes.cast(kernel, ctypes.c_void_p).value

def run(label, threads):
    torch.get_num_threads = lambda: threads
    calls.clear()
    _threads.run(address, 7, parallel=True)
    print(label, 1 <= len(calls) <= threads, flush=True)

class Last:
    def __del__(self):
        run("finalizing", 5)

run("parent", 2)
if not os.fork():
    run("child", 3)
    os._exit(0)
os.wait()
atexit.register(run, "atexit", 4)
gc.set_threshold(0)  # the only collection is the one as the interpreter ends
cycle = [Last()]
cycle.append(cycle)
del cycle
"""


@needs_fork
def test_a_forked_child_and_an_exiting_interpreter_do_not_hang():
    lines = python("-c", FORK_AND_EXIT).stdout.splitlines()
    assert lines == [f"{when} True" for when in ("parent", "child", "atexit", "finalizing")]
