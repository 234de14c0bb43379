"""The noise level of a trained regression, which comes without one."""

from dataclasses import replace

import torch

from bdl._rows import Rows
from bdl._seeds import seeded
from bdl.likelihoods import Gaussian
from bdl.sampling._local._search import is_needed
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request
from bdl.sampling._survey import batches_of


@torch.no_grad()
def fit_noise(problem: Problem, rows: Rows, seed: int) -> bool:
    """Set an unknown Gaussian noise to the size of the residuals, and say whether there was one.

    A few short steps could not reach that level.
    """
    likelihood = problem.likelihood
    if not (isinstance(likelihood, Gaussian) and list(problem.noise) == ["likelihood.log_std"]):
        return False
    squares, count = [], 0
    with seeded(seed, problem.device), problem.with_given_statistics():
        for batch in batches_of(rows):
            output, targets = problem.reader(batch)
            residuals = (likelihood(output, targets).mean - targets).reshape(-1, likelihood.outputs)
            squares.append(residuals.square().sum(0))
            count += len(residuals)
    log_std = (torch.stack(squares).sum(0) / count).log().view_as(likelihood.log_std) / 2
    likelihood.log_std.copy_(log_std.where(log_std.isfinite(), likelihood.log_std))
    return True


def with_fitted_noise(problem: Problem, request: Request) -> tuple[Problem, list[str]]:
    """The problem for a search, and any note on its noise.

    Residuals on the training rows may be far too small, so a search with held-out rows takes
    theirs, and keeps the noise there.
    """
    held_out = problem.validation if is_needed(request) else None
    if not fit_noise(problem, held_out or problem.rows, request.seed) or held_out is None:
        return problem, []
    problem.noise["likelihood.log_std"].requires_grad_(False)
    note = "The noise is not sampled: it is that of the given network on the held-out rows."
    return replace(problem, noise={}), [note]
