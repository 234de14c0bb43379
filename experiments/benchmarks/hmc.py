"""The least bulk ESS per second of `bdl.mcmc.hmc`, NumPyro and Pyro. Needs the `bench` extra.

python -m experiments.benchmarks.hmc [--pyro]

Each run is a fresh process, with 4 chains of 1,000 warm-up steps in float32, and then 1,000 draws
each or, in a long run, 20,000. The clock starts once the library has been imported and stops when
the draws are back, so it counts tracing, compiling, warm-up, and bdl's convergence check. All sides
are given the same program. Pyro takes minutes, and runs only on request.
"""

import argparse
import functools
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

CHAINS, WARMUP, SHORT, LONG = 4, 1000, 1000, 20_000
Sampler = Callable[[], Any]


def eight_schools(ppl: Any, y: Any, sigma: Any) -> None:
    dist = ppl.distributions
    mu, tau = ppl.sample("mu", dist.Normal(0.0, 5.0)), ppl.sample("tau", dist.HalfCauchy(5.0))
    z = ppl.sample("z", dist.Normal(0.0, 1.0).expand([8]).to_event(1))
    ppl.sample("y", dist.Normal(mu + tau * z, sigma).to_event(1), obs=y)


def logistic(ppl: Any, x: Any, y: Any) -> None:
    dist = ppl.distributions
    w = ppl.sample("w", dist.Normal(0.0, 1.0).expand([25]).to_event(1))
    ppl.sample("y", dist.Bernoulli(logits=x @ w).to_event(1), obs=y)


def grouped_poisson(ppl: Any, x: Any, group: Any, y: Any) -> None:
    dist = ppl.distributions
    a, b = ppl.sample("a", dist.Normal(0.0, 5.0)), ppl.sample("b", dist.Normal(0.0, 5.0))
    tau = ppl.sample("tau", dist.HalfNormal(1.0))
    z = ppl.sample("z", dist.Normal(0.0, 1.0).expand([30]).to_event(1))
    exp = sys.modules["torch" if ppl.__name__ == "pyro" else "jax.numpy"].exp
    ppl.sample("y", dist.Poisson(exp(a + b * x + tau * z[group])).to_event(1), obs=y)


def problems() -> dict[str, tuple[Any, list[np.ndarray]]]:
    random = np.random.default_rng(0)
    x = random.normal(size=(1000, 25)) + 0.5 * random.normal(size=(1000, 1))
    y = random.logistic(size=1000) < x @ random.normal(size=25) / 3
    schools = [[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]
    dose, group = random.normal(size=600), random.integers(30, size=600)
    counts = random.poisson(np.exp(1 + 0.3 * dose + 0.5 * random.normal(size=30)[group]))
    return {
        "eight schools": (eight_schools, [np.float32(part) for part in schools]),
        "logistic regression": (logistic, [np.float32(x), np.float32(y)]),
        "Poisson, 30 groups": (grouped_poisson, [np.float32(dose), group, np.float32(counts)]),
    }


def with_bdl(model: Any, data: list[Any], draws: int, **options: Any) -> Sampler:
    import pyro

    import bdl

    def sample() -> Any:
        target = bdl.Target.from_pyro(functools.partial(model, pyro), *data)
        return bdl.mcmc.hmc(target, draws, WARMUP, CHAINS, seed=0, progress=False, **options)

    return sample


def with_pyro(model: Any, data: list[Any], draws: int) -> Sampler:
    import pyro
    import torch

    def chain() -> Any:
        kernel = pyro.infer.NUTS(functools.partial(model, pyro), jit_compile=True)
        run = pyro.infer.MCMC(kernel, draws, WARMUP, disable_progbar=True)
        run.run(*map(torch.from_numpy, data))
        return run.get_samples()

    def sample() -> Any:
        chains = [chain() for _ in range(CHAINS)]
        return {name: torch.stack([each[name] for each in chains]) for name in chains[0]}

    pyro.set_rng_seed(0)
    pyro.enable_validation(False)
    return sample


def with_numpyro(model: Any, data: list[Any], draws: int, compiled: bool = False) -> Sampler:
    import jax
    import numpyro

    def chain(key: Any) -> Any:
        kernel = numpyro.infer.NUTS(functools.partial(model, numpyro))
        run = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=draws, progress_bar=False)
        run.run(key, *data)
        return run.get_samples()

    all_chains = jax.jit(lambda keys: jax.lax.map(chain, keys))

    def sample() -> Any:
        keys = jax.random.split(jax.random.key(0), CHAINS)
        return {name: np.array(value) for name, value in all_chains(keys).items()}

    if compiled:
        sample()
    return sample


RUNS: dict[str, Callable[..., Sampler]] = {
    "bdl": with_bdl,
    "NumPyro, with compiling": with_numpyro,
    "NumPyro, once compiled": functools.partial(with_numpyro, compiled=True),
    "bdl, compile=False": functools.partial(with_bdl, compile=False),
    "Pyro, jit": with_pyro,
}


def measure(run: str, problem: str, draws: int) -> tuple[float, float]:
    """Seconds, and the least bulk ESS."""
    warnings.simplefilter("ignore")
    sample = RUNS[run](*problems()[problem], draws)
    start = time.perf_counter()
    result = sample()
    seconds = time.perf_counter() - start

    import bdl

    return seconds, min(bdl.diagnostics.ess(values).min().item() for values in result.values())


def main() -> None:
    from experiments._timing import print_machine

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pyro", action="store_true")
    runs = {SHORT: list(RUNS)[: 4 + parser.parse_args().pyro], LONG: list(RUNS)[:3]}
    print_machine()
    fresh = multiprocessing.get_context("spawn")
    for draws, names in runs.items():
        for problem in problems():
            print(f"\n{f'{problem}, {draws} draws':34} seconds     ESS   ESS/s  bdl over it")
            rates = []
            for name in names:
                with ProcessPoolExecutor(1, fresh) as process:
                    seconds, size = process.submit(measure, name, problem, draws).result()
                rates.append(rate := size / seconds)
                row = f"{name:34}{seconds:8.2f}{size:8.0f}{rate:8.0f}{rates[0] / rate:12.2f}x"
                print(row, flush=True)


if __name__ == "__main__":
    main()
