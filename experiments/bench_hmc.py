"""The least bulk ESS per second of `bdl.mcmc.hmc`, Pyro and NumPyro. Needs the `bench` extra.

python -m experiments.bench_hmc

Each runs 4 chains of 1,000 warm-up steps and 1,000 draws in float32, in one process. Times include
warm-up and tracing, but no imports. bdl and Pyro are given the same Pyro program.
"""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import torch

import bdl
from experiments._timing import print_machine

CHAINS, DRAWS = 4, 1000


def eight_schools(ppl: Any, y: Any, sigma: Any) -> None:
    dist = ppl.distributions
    mu, tau = ppl.sample("mu", dist.Normal(0.0, 5.0)), ppl.sample("tau", dist.HalfCauchy(5.0))
    z = ppl.sample("z", dist.Normal(0.0, 1.0).expand([8]).to_event(1))
    ppl.sample("y", dist.Normal(mu + tau * z, sigma).to_event(1), obs=y)


def logistic(ppl: Any, x: Any, y: Any) -> None:
    dist = ppl.distributions
    w = ppl.sample("w", dist.Normal(0.0, 1.0).expand([25]).to_event(1))
    ppl.sample("y", dist.Bernoulli(logits=x @ w).to_event(1), obs=y)


def problems() -> dict[str, tuple[Any, list[np.ndarray]]]:
    random = np.random.default_rng(0)
    x = random.normal(size=(1000, 25)) + 0.5 * random.normal(size=(1000, 1))
    y = random.logistic(size=1000) < x @ random.normal(size=25) / 3
    schools = [[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]]
    return {
        "eight schools": (eight_schools, [np.float32(part) for part in schools]),
        "logistic regression": (logistic, [np.float32(x), np.float32(y)]),
    }


def run_bdl(model: Any, data: list[Any], draws: int = DRAWS) -> Any:
    target = bdl.Target.from_pyro(functools.partial(model, pyro), *data)
    return bdl.mcmc.hmc(target, draws, draws, CHAINS, seed=0)


def run_pyro(model: Any, data: list[Any], jit: bool) -> Any:
    chains = []
    with pyro.validation_enabled(False):
        for _ in range(CHAINS):
            kernel = pyro.infer.NUTS(functools.partial(model, pyro), jit_compile=jit)
            run = pyro.infer.MCMC(kernel, DRAWS, DRAWS, disable_progbar=True)
            run.run(*map(torch.from_numpy, data))
            chains.append(run.get_samples())
    return {name: torch.stack([chain[name] for chain in chains]) for name in chains[0]}


def numpyro_runs(model: Any, data: list[Any]) -> dict[str, Callable[[], Any]]:
    import jax
    import numpyro

    def chain(key: Any) -> Any:
        kernel = numpyro.infer.NUTS(functools.partial(model, numpyro))
        run = numpyro.infer.MCMC(kernel, num_warmup=DRAWS, num_samples=DRAWS, progress_bar=False)
        run.run(key, *data)
        return run.get_samples()

    compiled = jax.jit(lambda keys: jax.lax.map(chain, keys))
    keys = jax.random.split(jax.random.key(0), CHAINS)

    def sample() -> Any:
        return {name: np.array(value) for name, value in compiled(keys).items()}

    return {"NumPyro, with compiling": sample, "NumPyro, compiled": sample}


def main() -> None:
    warnings.simplefilter("ignore")
    pyro.set_rng_seed(0)
    print_machine()
    run_bdl(*problems()["eight schools"], draws=10)  # imports
    for title, (model, data) in problems().items():
        runs = {
            "bdl HMC": functools.partial(run_bdl, model, data),
            "Pyro NUTS, jit": functools.partial(run_pyro, model, data, jit=True),
            "Pyro NUTS": functools.partial(run_pyro, model, data, jit=False),
        } | numpyro_runs(model, data)
        print(f"\n{title:26}{'seconds':>9}{'ESS':>7}{'ESS/s':>8}{'bdl over it':>13}")
        rates = []
        for name, run in runs.items():
            start = time.perf_counter()
            draws = run()
            seconds = time.perf_counter() - start
            size = min(bdl.diagnostics.ess(values).min().item() for values in draws.values())
            rates.append(size / seconds)
            print(
                f"{name:26}{seconds:9.1f}{size:7.0f}{rates[-1]:8.0f}{rates[0] / rates[-1]:12.2f}x",
                flush=True,
            )


if __name__ == "__main__":
    main()
