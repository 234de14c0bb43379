"""Each ADVI family against the five reference posteriors.

python -m experiments.results.vi_reference FOLDER
"""

import sys
import time
import warnings

import bdl
from experiments.results.reference_models import MODELS, load


def compare(folder: str, name: str, family: str) -> dict[str, float]:
    """The worst error of a mean, in reference sds, and the range of sd over reference sd."""
    target, standardise = load(folder, name)
    start = time.perf_counter()
    fit = bdl.vi.advi(target, family, seed=0)
    seconds = time.perf_counter() - start
    series = standardise(fit.sample(10_000, seed=0))[0]
    return {
        "mean": series.mean(0).abs().max().item(),
        "least_sd": series.std(0).min().item(),
        "most_sd": series.std(0).max().item(),
        "pareto_k": fit.pareto_k,
        "elbo": fit.elbo,
        "converged": fit.converged,
        "steps": len(fit.history),
        "seconds": seconds,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", bdl.ConvergenceWarning)
    for model in MODELS:
        for family in ("meanfield", "lowrank", "fullrank", "flow"):
            cells = (f"{k} {v:.2f}" for k, v in compare(sys.argv[1], model, family).items())
            print(f"{model:17}{family:10}", *cells, sep="  ", flush=True)
