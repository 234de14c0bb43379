"""ADVI against Pyro's SVI, and the cost of a `MeanField` training step.

python -m experiments.bench_vi

Pyro is timed until its guide is within 0.1 nats of bdl's final ELBO, with the best of a grid of
step sizes and particle counts, with and without jit. Checking its ELBO is free; bdl's time includes
deciding to stop, and its final ELBO and Pareto k.
"""

import functools
import itertools
import math
import time
import warnings
from typing import Any

import pyro
import torch
import torch.nn.functional as F
from pyro.infer import SVI, JitTrace_ELBO, Trace_ELBO, autoguide

import bdl
from experiments._timing import median_seconds, print_machine
from experiments.bench_hmc import problems

GUIDES = {"meanfield": autoguide.AutoDiagonalNormal, "fullrank": autoguide.AutoMultivariateNormal}


def pyro_seconds(
    model: Any,
    data: list[Any],
    family: str,
    goal: float,
    limit: float,
    lr: float,
    particles: int,
    jit: bool,
) -> float:
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide, batching = GUIDES[family](model), {"vectorize_particles": True, "max_plate_nesting": 0}
    loss = (JitTrace_ELBO if jit else Trace_ELBO)(particles, **batching)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": lr, "lrd": 0.997}), loss)
    seconds = 0.0
    while seconds < limit:
        start = time.perf_counter()
        for _ in range(50):
            svi.step(*data)
        seconds += time.perf_counter() - start
        with torch.no_grad():
            if -Trace_ELBO(4096, **batching).loss(model, guide, *data) > goal:
                return seconds
    return math.inf


def bench_advi() -> None:
    def logistic(x: Any, y: Any) -> None:
        w = pyro.sample("w", pyro.distributions.Normal(0.0, 1.0).expand([25]).to_event(1))
        pyro.sample("y", pyro.distributions.Bernoulli(logits=w @ x.T).to_event(1), obs=y)

    data = list(map(torch.from_numpy, problems()["logistic regression"][1]))
    bdl.vi.advi(bdl.Target.from_pyro(logistic, *data), max_steps=1)  # imports
    for family in GUIDES:
        start = time.perf_counter()
        fit = bdl.vi.advi(bdl.Target.from_pyro(logistic, *data), family, seed=0)
        ours, best, winner = time.perf_counter() - start, 10.0, None
        with pyro.validation_enabled(False):
            for settings in itertools.product((0.05, 0.01, 0.2), (16, 64, 1), (False, True)):
                seconds = pyro_seconds(logistic, data, family, fit.elbo - 0.1, best, *settings)
                if seconds < best:
                    best, winner = seconds, settings
        print(
            f"{family}: ELBO {fit.elbo:.2f} in {ours:.2f} s; Pyro {best:.2f} s with "
            f"(lr, particles, jit) = {winner}: {best / ours:.1f}x"
        )


def bench_mean_field() -> None:
    x, y = torch.rand(100, 784), torch.randint(10, (100,))

    def step(net: Any, optimizer: Any) -> None:
        optimizer.zero_grad()
        loss = F.cross_entropy(net(x), y)
        (loss + net.kl() / 60_000 if hasattr(net, "kl") else loss).backward()
        optimizer.step()

    for fused in (False, True):
        nets = {"plain": bdl.models.mlp(), "MeanField": bdl.vi.MeanField(bdl.models.mlp())}
        jobs = {
            name: functools.partial(
                step, net, torch.optim.Adam(net.parameters(), 1e-5, fused=fused)
            )
            for name, net in nets.items()
        }
        seconds = median_seconds(jobs, rounds=20, calls=10)
        print(
            f"a MeanField step, Adam(fused={fused}): {seconds['MeanField'] / seconds['plain']:.2f}x"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    bench_mean_field()
    bench_advi()
