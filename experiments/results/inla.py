"""INLA against long HMC runs, and its cost on long time series."""

import multiprocessing
import resource
import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Binomial, Exponential, Normal, Poisson, constraints

import bdl
from bdl.laplace import AR1, IID, Fixed
from experiments._timing import print_machine

Values = dict[str, Tensor]
Problem = tuple[Callable[..., bdl.laplace.InlaFit], bdl.Target, Callable[[Values], Tensor]]


def poisson_groups(groups: int = 40, rows: int = 240) -> Problem:
    """The INLA call, the same model as a target, and that target's random effects."""
    torch.manual_seed(0)
    x = torch.stack([torch.ones(rows), torch.randn(rows)], 1).double()
    index, exposure = torch.arange(rows) % groups, torch.rand(rows).double() + 0.5
    y = torch.poisson(exposure * (0.5 + 0.4 * x[:, 1] + 0.6 * torch.randn(groups)[index]).exp())

    def effects(v: Values) -> Tensor:
        return v["u.sd"] * v["z"]

    def log_prob(v: Values) -> Tensor:
        prior = Normal(0, 100).log_prob(v["beta"]).sum() + Normal(0, 1).log_prob(v["z"]).sum()
        rate = exposure * (x @ v["beta"] + effects(v)[index]).exp()
        return prior + Exponential(1).log_prob(v["u.sd"]) + Poisson(rate).log_prob(y).sum()

    def fit(**options: str) -> bdl.laplace.InlaFit:
        terms = {"beta": Fixed(x), "u": IID(index)}
        return bdl.laplace.inla(y, terms, "poisson", exposure=exposure, **options)

    init = {"beta": x.new_zeros(2), "u.sd": x.new_ones(()), "z": x.new_zeros(groups)}
    return fit, bdl.Target(log_prob, init, {"u.sd": constraints.positive}), effects


def simulated_series(length: int, trials: int) -> Tensor:
    torch.manual_seed(0)
    path = [0.0]
    for shock in torch.randn(length).tolist():
        path.append(0.8 * path[-1] + 0.6 * shock)
    return Binomial(trials, logits=torch.tensor(path[1:]).double() - 0.5).sample()


def fit_series(y: Tensor, trials: int, **options: str) -> bdl.laplace.InlaFit:
    terms = {"beta": Fixed(torch.ones(len(y))), "u": AR1(torch.arange(len(y)))}
    return bdl.laplace.inla(y, terms, "binomial", trials=trials, **options)


def binomial_series(length: int = 100, trials: int = 20) -> Problem:
    y = simulated_series(length, trials)

    def effects(v: Values) -> Tensor:
        return v["logit"] - v["beta"]

    def log_prob(v: Values) -> Tensor:
        u, sd, rho = effects(v), v["u.sd"], v["u.correlation"]
        steps = Normal(rho * u[:-1], sd * (1 - rho**2).sqrt()).log_prob(u[1:]).sum()
        prior = Normal(0, 100).log_prob(v["beta"]).sum() + Exponential(1).log_prob(sd)
        likelihood = Binomial(trials, logits=v["logit"]).log_prob(y).sum()
        return prior + Normal(0, sd).log_prob(u[0]) + steps + likelihood

    init = {"beta": y.new_zeros(1), "u.sd": 1.0, "u.correlation": 0.5, "logit": 0 * y}
    init = {name: torch.as_tensor(value).double() for name, value in init.items()}
    supports = {"u.sd": constraints.positive, "u.correlation": constraints.interval(-1, 1)}
    target = bdl.Target(log_prob, init, supports)
    return lambda **options: fit_series(y, trials, **options), target, effects


def standardised(fit: bdl.laplace.InlaFit, draws: Values) -> Tensor:
    """The draws, [chain, draw, element], in units where the fit has mean 0 and sd 1."""
    parts = [(draws[name] - own.mean) / own.sd for name, own in fit.items()]
    return torch.cat([part.reshape(*part.shape[:2], -1) for part in parts], 2)


def compare(problem: Problem) -> None:
    fit, target, effects = problem
    fit()  # compiles the sparse loops
    start = time.process_time()
    draws = bdl.mcmc.hmc(target, 5000, seed=0)
    seconds = time.process_time() - start
    values = dict(draws) | {"u": draws.predict(effects)}
    least = bdl.diagnostics.ess(standardised(fit(), values)).min()
    print(f"  HMC: {seconds:.1f} s, least ESS {least:.0f}")
    for options in ({"strategy": "gaussian"}, {}, {"integration": "ccd"}, {"strategy": "laplace"}):
        start = time.process_time()
        found = fit(**options)
        seconds = time.process_time() - start
        series = standardised(found, values)
        spread = series.std((0, 1))
        mean, sd = (series.mean((0, 1)) / spread).abs().max(), (1 / spread - 1).abs().max()
        print(f"  {options!s:26} worst mean {mean:.3f} sd, worst sd {sd:.1%}, {seconds:.2f} s")


def cost(length: int) -> tuple[float, float]:
    """Seconds for a fit and all its means and sds, and the process's peak memory in GB."""
    fit_series(simulated_series(50, 5), 5)
    y, start = simulated_series(length, 5), time.process_time()
    assert all(marginal.sd.isfinite().all() for marginal in fit_series(y, 5).values())
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    print_machine()
    for build in (poisson_groups, binomial_series):
        print(build.__name__)
        compare(build())
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for length in (2000, 20_000, 200_000):
            print("{:7,} nodes: {:.1f} s, {:.2f} GB".format(length, *pool.apply(cost, (length,))))


if __name__ == "__main__":
    main()
