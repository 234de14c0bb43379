"""Simulation-based calibration of every family, and of three planted faults.

Each study is kept under --out, so they can be run apart, as in `--only hmc nuts`. The figure and
the table in docs/checking.md show all that are there.
"""

import argparse
import functools
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import (
    Distribution,
    Gamma,
    Independent,
    InverseGamma,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    constraints,
)

import bdl
from bdl.diagnostics._sbc import figure as drawing
from experiments._figures import save
from experiments._runs import ROOT, kept, markdown, replace_table

Values = dict[str, Tensor]
Study = Callable[..., bdl.diagnostics.SbcResult]

# A line through 30 points. The inputs are not centred, so its two coefficients are correlated.
X = torch.stack([torch.ones(30), torch.linspace(-0.5, 2.5, 30)], 1)
PRIOR = {"beta": Normal(torch.zeros(2), 1.0), "sigma": LogNormal(0.0, 0.5)}
INIT = {"beta": torch.zeros(2), "sigma": 1.0}
CONJUGATE = bdl.models.LinearRegression([0, 0], precision=1, a=3, b=2)
GROUPS = torch.arange(40) // 5
CHAINS = {"num_draws": 300, "warmup": 300, "progress": False}


def likelihood(values: Values) -> Distribution:
    return Normal(X @ values["beta"], values["sigma"])


def log_joint(values: Values, y: Tensor) -> Tensor:
    prior = sum(PRIOR[name].log_prob(values[name]).sum() for name in PRIOR)
    return prior + likelihood(values).log_prob(y).sum()


def study_of(prior: Any, simulate: Callable[[Any], Any], fit: Callable[[Any], Any]) -> Study:
    return functools.partial(bdl.diagnostics.sbc, prior, simulate, fit)


def of_target(method: Callable[..., Any], **options: Any) -> Study:
    def fit(y: Tensor) -> Any:
        target = bdl.Target(lambda v: log_joint(v, y), INIT, {"sigma": constraints.positive})
        return method(target, **options)

    return study_of(PRIOR, likelihood, fit)


def gibbs(y: Tensor) -> bdl.Draws:
    def beta(state: Values, _: torch.Generator) -> Distribution:
        precision = torch.eye(2) + X.T @ X / state["sigma"] ** 2
        mean = torch.linalg.solve(precision, X.T @ y / state["sigma"] ** 2)
        return MultivariateNormal(mean, precision_matrix=precision)

    sigma = bdl.mcmc.MetropolisStep(lambda v: log_joint(v, y), constraint=constraints.positive)
    return bdl.mcmc.gibbs({"beta": beta, "sigma": sigma}, INIT, 500, 100, 1, progress=False)


def inla_study() -> Study:
    """Counts in eight groups, where the inner approximation is not exact."""
    sd = Gamma(4.0, 8.0)

    def prior() -> Values:
        scale = sd.sample()
        return {"level": torch.randn(1), "group.sd": scale, "group": scale * torch.randn(8)}

    def fit(y: Tensor) -> Any:
        level = bdl.laplace.Fixed(torch.ones(len(y)), prior_std=1.0)
        terms = {"level": level, "group": bdl.laplace.IID(GROUPS, sd=sd)}
        return bdl.laplace.inla(y, terms, "poisson", progress=False)

    return study_of(prior, lambda v: Poisson((v["level"] + v["group"][GROUPS]).exp()), fit)


def abc_study(method: Callable[..., bdl.Draws], **options: Any) -> Study:
    """The line again, as (beta, log sigma), with sufficient summaries."""
    prior = Independent(Normal(torch.zeros(3), torch.tensor([1.0, 1.0, 0.5])), 1)
    solver = torch.linalg.pinv(X)

    def law(theta: Tensor) -> Distribution:
        return Normal(theta[..., :2] @ X.T, theta[..., 2:].exp())

    def summary(y: Tensor) -> Tensor:
        beta = y @ solver.T
        return torch.cat([beta, (y - beta @ X.T).norm(dim=1, keepdim=True).log()], 1)

    def fit(y: Tensor) -> bdl.Draws:
        return method(prior, lambda t: law(t).sample(), y, summary, progress=False, **options)

    return study_of(prior, law, fit)


def conjugate_study(fit: Callable[[Tensor], Any]) -> Study:
    def prior() -> Values:
        variance = InverseGamma(3.0, 2.0).sample()
        return {"beta": variance.sqrt() * torch.randn(2), "sigma2": variance}

    return study_of(prior, lambda v: Normal(X @ v["beta"], v["sigma2"].sqrt()), fit)


def shifted(y: Tensor) -> Values:
    draws = CONJUGATE.update(X, y).sample(1000).pooled()
    draws["beta"][:, 1] += draws["beta"][:, 1].std() / 2
    return draws


STUDIES: dict[str, Study] = {
    "hmc": of_target(bdl.mcmc.hmc, **CHAINS),
    "nuts": of_target(bdl.mcmc.nuts, **CHAINS | {"chains": 1, "warmup": 150, "num_draws": 150}),
    "mclmc": of_target(bdl.mcmc.mclmc, **CHAINS),
    "metropolis": of_target(bdl.mcmc.metropolis, **CHAINS | {"num_draws": 600}),
    "gibbs": study_of(PRIOR, likelihood, gibbs),
    "sgmcmc": of_target(bdl.mcmc.sgmcmc, lr="auto", **CHAINS | {"num_draws": 600}),
    "advi-meanfield": of_target(bdl.vi.advi, progress=False),
    "advi-fullrank": of_target(bdl.vi.advi, family="fullrank", progress=False),
    "bbvi": of_target(bdl.vi.bbvi, progress=False),
    "vis": of_target(bdl.vi.vis, family="fullrank", progress=False),
    "laplace": of_target(bdl.laplace.approximate),
    "inla": inla_study(),
    "abc-rejection": abc_study(bdl.abc.rejection, quantile=0.001),
    "abc-smc": abc_study(bdl.abc.smc),
    "abc-mcmc": abc_study(bdl.abc.mcmc),
    "conjugate": conjugate_study(lambda y: CONJUGATE.update(X, y)),
    "planted-bias": conjugate_study(shifted),
    "planted-data-twice": conjugate_study(lambda y: CONJUGATE.update(X, y).update(X, y)),
    "planted-prior": conjugate_study(lambda y: CONJUGATE),
}


def run(study: Study, simulations: int) -> dict[str, Any]:
    start = time.process_time()
    result = study(simulations, seed=0)
    print(result, flush=True)
    return {
        "ranks": {name: ranks.tolist() for name, ranks in result.ranks.items()},
        "problems": result.problems,
        "status": result.status,
        "level": result.false_alarm_rate / len(result.ranks),
        "simulations": simulations,
        "warned": len(result.warnings),
        "failed": len(result.failures),
        "seconds": time.process_time() - start,
    }


def draw(records: dict[str, Any]) -> Figure:
    rows = math.ceil(len(records) / 5)
    figure = Figure(figsize=(12, 0.5 + 2 * rows), layout="constrained")
    for place, (name, record) in enumerate(records.items(), 1):
        axes = figure.add_subplot(rows, 5, place)
        curves = [(np.array(r), q in record["problems"]) for q, r in record["ranks"].items()]
        drawing.draw(axes, curves, record["level"])
        axes.set_title(f"{name}: {record['status']}", fontsize="medium")
    drawing.label(figure)
    return figure


def table(records: dict[str, Any]) -> str:
    rows = []
    for name, record in records.items():
        faults = [f"`{q}` {' and '.join(own)}" for q, own in sorted(record["problems"].items())]
        counts = [str(record[key]) for key in ("simulations", "warned", "failed")]
        rows.append(
            [name, *counts, f"{record['seconds']:.0f}", "; ".join(faults) or record["status"]]
        )
    return markdown(["Study", "Fits", "Warned", "Failed", "CPU seconds", "Verdict"], rows)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    options.add_argument("--only", nargs="*", choices=STUDIES, default=STUDIES, metavar="STUDY")
    options.add_argument("--simulations", type=int, default=200, help="default: %(default)s")
    options.add_argument("--out", type=Path, default=Path("runs/sbc"), help="default: %(default)s")
    args = options.parse_args()
    paths = {name: args.out / f"{name}.json" for name in STUDIES}
    for name in args.only:
        kept(paths[name], functools.partial(run, STUDIES[name], args.simulations))
    records = {n: json.loads(path.read_text("utf-8")) for n, path in paths.items() if path.exists()}
    if records:
        save(draw(records), "sbc")
        replace_table(ROOT / "docs" / "checking.md", "sbc", table(records))


if __name__ == "__main__":
    main()
