"""INLA's integration over awkward hyperparameter posteriors, against a long reference run.

The reference anneals importance sampling from the prior, so it shares neither the search for the
mode nor any design with INLA. It does share log p(y, φ), which is exact for Gaussian data.
"""

import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.special import expit, logsumexp, softmax
from sklearn.mixture import GaussianMixture

from bdl.laplace import AR1, IID, Besag, Fixed, InlaFit, Marginal, RandomWalk, inla
from bdl.laplace.nested._conditionals import Conditionals
from experiments._timing import print_machine
from experiments.results.inla import simulated_series

Problem = dict[str, Any]  # the arguments of inla
Table = dict[str, np.ndarray]  # for each name: the mean, the sd and the quantiles
SHARES = (0.05, 0.5, 0.95)


def problem(y: Any, likelihood: str = "gaussian", trials: Any = None, **terms: Any) -> Problem:
    terms = {"level": Fixed(np.ones(len(y)))} | terms
    return {"y": y, "terms": terms, "likelihood": likelihood, "trials": trials}


def series(rng: np.random.Generator, length: int, correlation: float) -> np.ndarray:
    path = rng.normal(size=length)
    for step in range(1, length):
        path[step] = correlation * path[step - 1] + np.sqrt(1 - correlation**2) * path[step]
    return path


def binomial_series(rng: np.random.Generator) -> Problem:
    return problem(simulated_series(100, 20), "binomial", 20, u=AR1(np.arange(100)))


def confounded_variances(rng: np.random.Generator) -> Problem:
    """The data tell only the sum of two variances."""
    return problem(rng.normal(size=150), u=IID(np.arange(150)))


def noisy_series(rng: np.random.Generator) -> Problem:
    return problem(series(rng, 80, 0.6) + 0.7 * rng.normal(size=80), u=AR1(np.arange(80)))


def signal_or_noise(rng: np.random.Generator) -> Problem:
    """A quick wave is either signal or noise, which makes two modes."""
    time = np.arange(300)
    y = np.sin(time / 60) + 0.83 * np.sin(time / 2) + 0.5 * rng.normal(size=300)
    return problem(y, u=RandomWalk(time, 2))


def disease_map(rng: np.random.Generator) -> Problem:
    cells = np.arange(36).reshape(6, 6)
    edges = [pair for line in (*cells, *cells.T) for pair in itertools.pairwise(line)]
    area, year = np.arange(108) % 36, np.arange(108) // 36
    risk = 2 + 0.4 * np.sin(area // 6) + 0.2 * rng.normal(size=36)[area]
    terms = {"near": Besag(area, edges), "area": IID(area), "year": IID(year)}
    return problem(rng.poisson(np.exp(risk)), "poisson", **terms)


def crossed(rng: np.random.Generator, sds: tuple[float, ...]) -> Problem:
    """Factors with few levels, some of which have no effect."""
    indices = [rng.permutation(80) % (3 + 2 * factor) for factor in range(len(sds))]
    effects = sum(sd * rng.normal(size=80)[index] for sd, index in zip(sds, indices, strict=True))
    terms = {f"u{factor}": IID(index) for factor, index in enumerate(indices)}
    return problem(effects + 0.5 * rng.normal(size=80), **terms)


def nested_proportions(rng: np.random.Generator) -> Problem:
    indices = {f"u{width}": np.arange(48) // width for width in (1, 2, 4, 12)}
    logits = sum(0.4 * rng.normal(size=48)[index] for index in indices.values())
    terms = {name: IID(index) for name, index in indices.items()}
    return problem(rng.binomial(15, expit(logits)), "binomial", 15, **terms)


def two_series_and_a_trend(rng: np.random.Generator) -> Problem:
    time = np.arange(72)
    y = series(rng, 72, 0.7) + 0.5 * series(rng, 12, 0.8)[time % 12] + 0.4 * rng.normal(size=72)
    return problem(y, u=AR1(time), month=AR1(time % 12), trend=RandomWalk(time // 6))


PROBLEMS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "binomial series": binomial_series,
    "confounded variances": confounded_variances,
    "signal or noise": signal_or_noise,
    "noisy series": noisy_series,
    "disease map": disease_map,
    "nested proportions": nested_proportions,
    "four crossed factors": lambda rng: crossed(rng, (1, 0, 0.3, 0)),
    "two series and a trend": two_series_and_a_trend,
}


def table(marginals: Any) -> Table:
    return {
        name: torch.stack([own.mean, own.sd, *map(own.quantile, SHARES)]).numpy()
        for name, own in marginals.items()
    }


@np.errstate(all="ignore")
def reference(fit: InlaFit, rng: np.random.Generator) -> tuple[Table, float, float]:
    """The table, the log evidence, and the effective size of the sample behind them."""
    model, start = fit._model, fit._conditionals.modes[:1].T
    size = len(model.hypers)

    def log_joint(points: np.ndarray) -> np.ndarray:
        settings = (model.settings(points[batch]) for batch in model.batches(len(points)))
        return np.concatenate([model.find_modes(start, own).log_density for own in settings])

    parts = [stats.multivariate_t([h.start - 2 for h in model.hypers], 9 * np.eye(size), df=10)]
    shares = np.ones(1)
    for power, count in [*((p, 3000) for p in (0.05, 0.15, 0.3, 0.5, 0.7, 0.7)), (1, 50_000)]:
        counts = rng.multinomial(count, shares)
        points = np.vstack([p.rvs(n, rng) for p, n in zip(parts, counts, strict=True) if n])
        proposal = logsumexp([part.logpdf(points) for part in parts], 0, shares[:, None])
        weights = softmax(log_weights := power * log_joint(points) - proposal)
        # Square roots keep the tails in view.
        chosen = rng.choice(count, 3000, p=(rates := softmax(log_weights / 2)))
        if power < 1:
            found = GaussianMixture(16, reg_covar=1e-4, max_iter=15, random_state=0)
            shares = found.fit(points[chosen]).weights_
            pairs = zip(found.means_, found.covariances_, strict=True)
            parts = [stats.multivariate_t(centre, spread, df=6) for centre, spread in pairs]
    known = Conditionals(model, points[chosen], start, True)
    own, cpu = softmax(np.log(weights[chosen] / rates[chosen])), torch.device("cpu")
    spans = model.spans.items()
    result = table({n: Marginal(own, known.means[:, s], known.sds[:, s], cpu) for n, s in spans})
    for hyper, column in zip(model.hypers, points.T, strict=True):
        values = hyper.value(column)
        sd = np.sqrt(weights @ (values - (mean := weights @ values)) ** 2)
        quantiles = np.quantile(values, SHARES, weights=weights, method="inverted_cdf")
        result[hyper.name] = np.array([mean, sd, *quantiles])
    return result, logsumexp(log_weights) - np.log(count), 1 / (weights @ weights)


def worst_errors(fit: InlaFit, truth: Table) -> np.ndarray:
    """Of the means, the sds and the quantiles, in posterior sds."""
    errors = [abs(found - truth[name]) / truth[name][1] for name, found in table(fit).items()]
    mean, sd, *quantiles = np.column_stack(errors).max(1)
    return np.array([mean, sd, max(quantiles)])


def main() -> None:
    print_machine()
    warnings.filterwarnings("ignore", module="sklearn")
    inla(**binomial_series(np.random.default_rng(0)))  # compiles the sparse loops
    for name, build in PROBLEMS.items():
        arguments = build(rng := np.random.default_rng(0))
        fits = {}
        for integration in ("auto", "ccd"):
            start = time.process_time()
            fit = inla(**arguments, integration=integration)
            fits[integration] = fit, time.process_time() - start
        truth, log_evidence, size = reference(fit, rng)
        print(f"{name}: {len(fit._model.hypers)} hyperparameters, reference ESS {size:.0f}")
        for integration, (fit, seconds) in fits.items():
            print(
                f"  {integration:4} -> {fit.integration:13} {seconds:.2f} s; worst mean, sd and "
                f"quantile {worst_errors(fit, truth).round(2)}, log evidence "
                f"{fit.log_evidence - log_evidence:+.2f}; estimated {fit.integration_error:.2f}"
            )


if __name__ == "__main__":
    main()
