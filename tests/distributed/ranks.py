"""What each gloo process does."""

import datetime
import itertools
import warnings
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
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
    writes = sum(call.args[1] == "sample" for call in spy.call_args_list)
    return {"writes": writes, "draws": torch.stack([s["theta"] for s in ensemble])}


def replicas(make, rank, fused, lr=0.05):
    model = nn.Linear(4, 3)
    sampler = make(model.parameters(), lr, num_data=10, fused=fused)
    wrapped = DistributedDataParallel(model)
    data = list(torch.randn(2, 5, 4))
    reduced = bdl.optim.SVRG(wrapped, lambda x: wrapped(x).square().mean(), data, refresh_every=3)
    for index in range(8):
        torch.rand(1 + rank)
        sampler.zero_grad()
        reduced(data[index % 2]).backward()
        sampler.step()
    return flat(model)


def sharded_resume(make, folder, rank, mesh, lr=0.05):
    def build():
        model = Means(7)
        model.extra = nn.Parameter(torch.ones(1))  # the second rank's shard of it is empty
        model.register_forward_hook(lambda module, _, loss: loss + module.extra.square().sum())
        fully_shard(model, mesh=mesh)
        return model, make(model.parameters(), lr, num_data=10)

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


def tuned_steps(rank, mesh):
    """The steps that a sharded model and a replicated one arrive at, with no noise."""
    found = []
    for wrap in (lambda model: fully_shard(model, mesh=mesh), DistributedDataParallel):
        model = Means(7)
        model.theta.data = torch.arange(7.0)
        model = wrap(model)
        sampler = bdl.optim.SGHMC(model.parameters(), "auto", num_data=10, temperature=0)
        step(model, sampler, rank, 30)
        found += sampler.step_sizes().values()
    return found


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


def started_alike(rank, exchange, *, same_seed=True, first="same", later="same", group=None):
    """How far a chain that starts like the other ranks' moves after its first two steps.

    Only the first weight depends on the data, so the rest is noise alone.
    """
    model = network = Means(2000)
    torch.manual_seed(0 if same_seed else rank)
    if exchange == "ddp":
        network = DistributedDataParallel(model, process_group=group)
    sampler = bdl.optim.SGLD(model.parameters(), 1e-3, num_data=10)
    dist.barrier()
    positions = []
    for kind in [first, *[later] * 11]:
        sampler.zero_grad()
        loss = network(torch.eye(1, 2000)[0] * (rank if kind == "own" else 1))
        if kind != "absent":
            (loss * (kind != "zero")).backward()
        if exchange == "log":
            dist.all_reduce(loss.detach())
        if exchange == "manual" and kind != "absent":
            dist.all_reduce(model.theta.grad.data, group=group)
        sampler.step()
        positions.append(flat(model))
    return positions[-1] - positions[1]


def starts(rank):
    results = {}
    for same_seed, first in itertools.product([True, False], ["same", "own", "zero", "absent"]):
        for exchange in (None, "log", "manual", "ddp"):
            if (exchange, first) != ("ddp", "absent"):
                later = "own" if exchange == "log" else "same"
                options = {"same_seed": same_seed, "first": first, "later": later}
                results[exchange, same_seed, first] = started_alike(rank, exchange, **options)
    return results


def noise_under_zero_redundancy(seed):
    params = [torch.zeros(1000, requires_grad=True) for _ in range(2)]
    torch.manual_seed(0)
    optimizer = ZeroRedundancyOptimizer(params, bdl.optim.SGLD, lr=0.1, num_data=1, seed=seed)
    for param in params:
        param.grad = torch.zeros(1000)
    optimizer.step()
    return torch.stack(params).detach()


def sharded_table(mesh):
    torch.manual_seed(0)
    model = fully_shard(nn.Embedding(5, 3, padding_idx=4), mesh=mesh)
    sampler = bdl.optim.SGNHT(model.parameters(), 0.05, num_data=10)
    sampler.attach(model)
    with warnings.catch_warnings(record=True):
        for _ in range(20):
            sampler.zero_grad()
            model(torch.arange(5)).sin().sum().backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            sampler.step()
    return model.weight.full_tensor().detach(), list(sampler.distortions())


def join_group():
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))


def pairs(folder, rank):
    """Four ranks, as two chains of two replicas each."""
    join_group()
    group, _ = dist.new_subgroups(2)
    return {
        (exchange, same_seed): started_alike(rank, exchange, same_seed=same_seed, group=group)
        for exchange, same_seed in itertools.product(["ddp", "manual"], [True, False])
    }


def two_ranks(folder, rank):
    join_group()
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
    for name in ("sgnht", "sgrld"):
        results["auto replicas", name] = replicas(SAMPLERS[name], rank, name == "sgnht", "auto")
        results["auto resume", name] = sharded_resume(
            SAMPLERS[name], folder / f"auto_{name}", rank, mesh, "auto"
        )
    results["auto steps"] = tuned_steps(rank, mesh)
    results["chains"] = independent_chains()
    results["starts"] = starts(rank)
    results["zero"] = [noise_under_zero_redundancy(seed) for seed in (None, 0)]
    results["table"] = sharded_table(mesh)
    return results
