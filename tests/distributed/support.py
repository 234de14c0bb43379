import gc
import multiprocessing
import os
import runpy
import signal
import socket
import sys

import pytest
import torch

from tests.helpers import FORKS_WELL, python

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}


def _start_child(variables):
    signal.alarm(300)  # ends a process that hangs
    gc.freeze()  # every sampler searches the heap for torch's wrappers, and the parent's is large
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    os.environ.update(variables)


def _run_rank(rank, function, folder, variables):
    _start_child(variables | {"RANK": str(rank), "LOCAL_RANK": str(rank)})
    torch.save(function(folder, rank), folder / f"{rank}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


def on_ranks(function, folder, size):
    """What `function(folder, rank)` returns in each of `size` processes. It must join a group."""
    if sys.platform != "linux":
        pytest.skip("needs Linux's fork and the name of its loopback interface")
    with socket.create_server(("127.0.0.1", 0)) as server:
        variables = LOOPBACK | {"MASTER_PORT": str(server.getsockname()[1])}
    variables |= dict.fromkeys(["WORLD_SIZE", "LOCAL_WORLD_SIZE"], str(size))
    method = "fork" if FORKS_WELL else "spawn"
    arguments = function, folder, variables
    torch.multiprocessing.start_processes(_run_rank, arguments, size, start_method=method)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(size)]


def _run_main(module, args, folder, pipe):
    _start_child(LOOPBACK)
    os.chdir(folder)
    os.dup2(pipe, 1)
    os.dup2(pipe, 2)
    sys.stdout = sys.stderr = os.fdopen(pipe, "w", encoding="utf-8")
    sys.argv = [module, *map(str, args)]
    runpy.run_module(module, run_name="__main__", alter_sys=True)


def run_launcher(module, *args, cwd):
    """What `python -m module` and the processes that it starts print. It must succeed."""
    if not FORKS_WELL:
        return python("-m", module, *args, cwd=cwd, env=os.environ | LOOPBACK).stdout
    source, sink = os.pipe()
    arguments = module, args, cwd, sink
    child = multiprocessing.get_context("fork").Process(target=_run_main, args=arguments)
    child.start()
    os.close(sink)
    with open(source, encoding="utf-8") as pipe:
        printed = pipe.read()  # until the last of them has ended
    child.join()
    assert child.exitcode == 0, printed
    return printed
