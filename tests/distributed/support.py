import gc
import os
import signal
import socket
import sys

import pytest
import torch

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}


def _run_rank(rank, function, folder, variables):
    signal.alarm(300)  # ends a rank that hangs
    gc.freeze()  # every sampler searches the heap for torch's wrappers, and the parent's is large
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    os.environ.update(variables, RANK=str(rank), LOCAL_RANK=str(rank))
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
    # A fork has the imports and the compiled kernels already, but autograd forbids it with CUDA.
    method = "spawn" if torch.cuda.is_available() else "fork"
    arguments = function, folder, variables
    torch.multiprocessing.start_processes(_run_rank, arguments, size, start_method=method)
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(size)]
