"""A user's script for torchrun: no seed, and no process group of its own."""

import os
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.sampling.support import network, quick, regression, weights

# A forked process runs no exit handlers, so bdl's is called by hand at the end.
at_exit = mock.patch("bdl.sampling._ranks.atexit").start().register
rank, (x, y), results = int(os.environ["RANK"]), regression(), {}
torch.manual_seed(rank)
rows = TensorDataset(x, y)
loader = DataLoader(rows, 20, sampler=DistributedSampler(rows, 2, rank))
for method, epochs in (("full_batch", 100), ("minibatch", 20)):
    ensemble = quick(network(), loader, chains=3, seed=None, method=method, epochs=epochs)
    results[method] = (
        weights(ensemble),
        ensemble.chains,
        str(ensemble.settings),
        str(ensemble.verdict),
    )
with pytest.raises(ValueError, match="give every rank all the rows"):
    quick(network(), (x[rank::2], y[rank::2]))
if rank == 0:
    assert quick(network(), (x, y), distributed=False).settings.chains == 2
torch.save(results, Path(sys.argv[1], f"{rank}.pt"))
(leave_group,) = at_exit.call_args.args
leave_group()
assert not torch.distributed.is_initialized()
