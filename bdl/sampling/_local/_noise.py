"""The noise level of a trained regression, which comes without one."""

from dataclasses import replace

import torch

from bdl._seeds import seeded
from bdl.likelihoods import Gaussian
from bdl.sampling._local._search import is_needed
from bdl.sampling._minibatch._search import as_a_sample
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request
from bdl.sampling._survey import batches_of


@torch.no_grad()
def with_fitted_noise(
    problem: Problem, request: Request, batch_size: int
) -> tuple[Problem, list[str]]:
    """The problem with its noise at the size of the residuals, and any note on that.

    A few short steps could not reach that level. Residuals on the training rows may be far too
    small, so a search with held-out rows takes theirs, and keeps the noise there.
    """
    likelihood = problem.likelihood
    if not (isinstance(likelihood, Gaussian) and list(problem.noise) == ["likelihood.log_std"]):
        return problem, []
    held_out, squares = problem.validation if is_needed(request) else None, []
    with seeded(request.seed, problem.device), as_a_sample(problem, batch_size):
        for batch in batches_of(held_out or problem.rows):
            output, targets = problem.reader(batch)
            residuals = likelihood(output, targets).mean - targets
            squares.append(residuals.square().reshape(-1, likelihood.outputs).mean(0))
    log_std = torch.stack(squares).mean(0).log().view_as(likelihood.log_std) / 2
    likelihood.log_std.copy_(log_std.where(log_std.isfinite(), likelihood.log_std))
    if held_out is None:
        return problem, []
    likelihood.log_std.requires_grad_(False)
    note = "The noise is not sampled: it is that of the given network on the held-out rows."
    return replace(problem, noise={}), [note]
