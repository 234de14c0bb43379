"""The cost of a `MeanField` training step, as a multiple of the plain network's.

python -m experiments.benchmarks.meanfield

The network is the 784-400-400-10 MLP, at batch 100.
"""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bdl
from experiments._timing import median_seconds, print_machine


def step(net: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor, y: Tensor) -> None:
    optimizer.zero_grad()
    loss = F.cross_entropy(net(x), y)
    if isinstance(net, bdl.vi.MeanField):
        loss = loss + net.kl() / 60_000
    loss.backward()
    optimizer.step()


def bench_mean_field(fused: bool) -> None:
    x, y = torch.rand(100, 784), torch.randint(10, (100,))
    jobs = {}
    for name, net in ("plain", bdl.models.mlp()), ("ours", bdl.vi.MeanField(bdl.models.mlp())):
        optimizer = torch.optim.Adam(net.parameters(), 1e-5, fused=fused)
        jobs[name] = functools.partial(step, net, optimizer, x, y)
    seconds = median_seconds(jobs, rounds=20, calls=10)
    plain, ours = 1e3 * seconds["plain"], 1e3 * seconds["ours"]
    print(
        f"Adam(fused={fused}): plain {plain:.2f} ms, MeanField {ours:.2f} ms, {ours / plain:.2f}x"
    )


if __name__ == "__main__":
    print_machine()
    bench_mean_field(fused=False)
    bench_mean_field(fused=True)
