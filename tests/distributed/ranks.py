"""What each of two gloo processes does. `python -m tests.distributed.ranks FOLDER RANK`."""

import datetime
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import bdl
from bdl import _tensor_files
from tests.helpers import SAMPLERS, flat, small_net, train


class Means(nn.Module):
    """Half the squared distance from the data; the mean over both ranks' data is 1."""

    def __init__(self, rows=8192):
        super().__init__()
        self.theta = nn.Parameter(torch.zeros(rows))

    def forward(self, data):
        return (self.theta - data).square().sum() / 2


def step(model, sampler, rank, steps):
    for _ in range(steps):
        torch.rand(1 + rank)  # the ranks' global generators drift apart
        sampler.zero_grad()
        model(2.0 * rank).backward()
        sampler.step()


def exact_run(model, folder, rank, **options):
    sampler = bdl.optim.SGHMC(model.parameters(), 0.8, 0.5, num_data=10, **options)
    ensemble = bdl.Ensemble(model, directory=folder)
    ensemble.follow(sampler, burn_in=20)
    with mock.patch.object(_tensor_files, "write", wraps=_tensor_files.write) as spy:
        step(model, sampler, rank, 70)
    return {"writes": spy.call_count, "draws": torch.stack([s["theta"] for s in ensemble])}


def replicas(make, rank, fused):
    model = nn.Linear(4, 3)
    sampler = make(model.parameters(), 0.05, num_data=10, fused=fused)
    wrapped = DistributedDataParallel(model)
    data = list(torch.randn(2, 5, 4))
    reduced = bdl.optim.SVRG(wrapped, lambda x: wrapped(x).square().mean(), data, refresh_every=3)
    for index in range(8):
        torch.rand(1 + rank)
        sampler.zero_grad()
        reduced(data[index % 2]).backward()
        sampler.step()
    return flat(model)


def sharded_resume(make, folder, rank, mesh):
    def build():
        model = Means(7)
        model.extra = nn.Parameter(torch.ones(1))  # the second rank's shard of it is empty
        model.register_forward_hook(lambda module, _, loss: loss + module.extra.square().sum())
        fully_shard(model, mesh=mesh)
        return model, make(model.parameters(), 0.05, num_data=10)

    def state_of(*parts):
        return dict(
            zip(("model_state_dict", "optim_state_dict"), get_state_dict(*parts), strict=True)
        )

    model, sampler = build()
    step(model, sampler, rank, 3)
    dcp.save(state_of(model, sampler), checkpoint_id=folder)
    twin, resumed = build()
    dcp.load(state := state_of(twin, resumed), checkpoint_id=folder)
    set_state_dict(twin, resumed, **state)
    step(model, sampler, rank, 4), step(twin, resumed, rank, 4)
    return model.theta.full_tensor().detach(), twin.theta.full_tensor().detach()


def independent_chains():
    model = small_net()
    nn.init.normal_(model[0].weight)
    sampler = bdl.optim.SGLD(model.parameters(), 0.01, num_data=10)
    ensemble = bdl.Ensemble(model)
    ensemble.follow(sampler)
    train(model, sampler, 3)
    merged = ensemble.gather()
    outputs = merged.predict(torch.ones(1, 4))
    return {"seed": sampler.param_groups[0]["seed"], "chains": merged.chains, "outputs": outputs}


def main(folder, rank):
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", (folder / "store").as_uri(), timeout, world_size=2, rank=rank)
    torch.manual_seed(rank)  # as if nothing were seeded, but repeatably
    mesh = init_device_mesh("cpu", (2,))
    results = {"ddp": exact_run(DistributedDataParallel(Means()), folder / "ddp", rank)}
    for fused in (True, False):
        model = fully_shard(Means(), mesh=mesh)
        results["fsdp", fused] = exact_run(
            model, folder / f"fsdp{fused}", rank, seed=0, fused=fused
        )
        for name, make in SAMPLERS.items():
            results["replicas", name, fused] = replicas(make, rank, fused)
    for name, make in SAMPLERS.items():
        results["resume", name] = sharded_resume(make, folder / name, rank, mesh)
    results["chains"] = independent_chains()
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
