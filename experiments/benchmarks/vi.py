"""ADVI against Pyro's SVI.

python -m experiments.benchmarks.vi

Each is timed until it is within 0.1 nats of bdl's final ELBO; checking that is free. Pyro gets the
best of a grid of step sizes and particle counts, with and without jit. bdl's whole call, which also
decides when to stop and measures the ELBO and Pareto k, is given beside that.
"""

import itertools
import math
import time
import warnings
from typing import Any
from unittest import mock

import pyro
import torch
from pyro.infer import SVI, JitTrace_ELBO, Trace_ELBO, autoguide

import bdl
from experiments._timing import print_machine
from experiments.benchmarks.hmc import problems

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
        for _ in range(20):
            svi.step(*data)
        seconds += time.perf_counter() - start
        with torch.no_grad():
            if -Trace_ELBO(4096, **batching).loss(model, guide, *data) > goal:
                return seconds
    return math.inf


def bdl_seconds(
    model: Any, data: list[Any], family: str, max_steps: int
) -> tuple[Any, float, float]:
    """The fit, the time until optimisation ended, and the time of the whole call."""
    stamps = [time.perf_counter()]

    def stamped(*args: Any) -> bdl.vi.Fit:
        stamps.append(time.perf_counter())
        return bdl.vi.Fit(*args)

    with mock.patch("bdl.vi._advi.Fit", stamped):
        fit = bdl.vi.advi(bdl.Target.from_pyro(model, *data), family, seed=0, max_steps=max_steps)
    return fit, stamps[1] - stamps[0], time.perf_counter() - stamps[0]


def bench_advi() -> None:
    def logistic(x: Any, y: Any) -> None:
        w = pyro.sample("w", pyro.distributions.Normal(0.0, 1.0).expand([25]).to_event(1))
        pyro.sample("y", pyro.distributions.Bernoulli(logits=w @ x.T).to_event(1), obs=y)

    data = list(map(torch.from_numpy, problems()["logistic regression"][1]))
    bdl.vi.advi(bdl.Target.from_pyro(logistic, *data))  # imports
    for family in GUIDES:
        fit, _, whole = bdl_seconds(logistic, data, family, max_steps=5000)
        for steps in itertools.count(1):
            early, ours, _ = bdl_seconds(logistic, data, family, steps)
            if early.elbo > fit.elbo - 0.1:
                break
        best, winner = 10.0, None
        with pyro.validation_enabled(False):
            for settings in itertools.product((0.05, 0.01, 0.2), (16, 64, 1), (False, True)):
                seconds = pyro_seconds(logistic, data, family, fit.elbo - 0.1, best, *settings)
                if seconds < best:
                    best, winner = seconds, settings
        print(
            f"{family}: bdl {ours:.3f} s (whole call {whole:.3f} s), Pyro {best:.3f} s with "
            f"(lr, particles, jit) = {winner}: {best / ours:.1f}x ({best / whole:.1f}x)"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    bench_advi()
