"""Whether full batches are affordable, and how much of them a run takes by default.

Costs are counted, not timed, so that a seed gives the same run on any machine. They are in seconds
of one ordinary core.
"""

import torch

from bdl.sampling._problem import Problem
from bdl.sampling._route import Request
from bdl.sampling._survey import Survey

_MOST_FLOPS, _MOST_WEIGHTS = 3e8, 10**5  # of one chain's epoch
_FEW_EPOCHS, _MANY_ROWS = 1000, 2000  # with both, minibatches get further
_MOST_DENSE = 1000  # weights

# A run takes the first time, or up to the second if it would have fewer than enough epochs.
_SECONDS, _MOST_SECONDS = 14.0, 45.0
_FEWEST_EPOCHS, _ENOUGH_EPOCHS, _MOST_EPOCHS, _DENSE_EPOCHS = 6000, 14000, 30000, 4000
# For each way to the gradient: flops a second, seconds a call, and seconds a chain.
_SPEEDS = {"fused": (4e10, 1.5e-4, 0.0), "vmap": (1e10, 1e-3, 0.0), "loop": (1e10, 2e-4, 5e-4)}


def _size(problem: Problem) -> int:
    return sum(param.numel() for param in problem.params.values())


def _obstacle(problem: Problem, survey: Survey) -> str | None:
    params = problem.params.values()
    if not survey.is_repeatable:
        return "the model or the data set draws random numbers, so the likelihood is not fixed"
    if any(param.dtype not in (torch.float32, torch.float64) for param in params):
        return "half precision is too coarse for it"
    if len({param.device for param in params}) > 1:
        return "the weights are on several devices"
    return None


def is_costly(problem: Problem, survey: Survey) -> bool:
    return survey.flops > _MOST_FLOPS or _size(problem) > _MOST_WEIGHTS


def choose_method(problem: Problem, survey: Survey, request: Request, method: str) -> str:
    obstacle, rows = _obstacle(problem, survey), len(problem.rows)
    if (request.batch_size or rows) < rows:
        obstacle = f"batch_size={request.batch_size} is less than the {rows} rows"
    if method == "full_batch" and obstacle:
        raise ValueError(f'method="full_batch" cannot be used, since {obstacle}: use "minibatch"')
    if method != "auto":
        return method
    is_short = (request.epochs or _FEW_EPOCHS) < _FEW_EPOCHS and rows > _MANY_ROWS
    return "minibatch" if obstacle or is_costly(problem, survey) or is_short else "full_batch"


def is_dense(problem: Problem, survey: Survey) -> bool:
    """Whether the posterior has one mode, and is small enough for Newton's method."""
    size = _size(problem)
    # With few rows, the mode fits them exactly and has no noise.
    has_mode = not survey.learns_noise or len(problem.rows) >= 2 * size
    return survey.is_linear and has_mode and size <= _MOST_DENSE


def _epoch_seconds(problem: Problem, survey: Survey, way: str, chains: int) -> float:
    rate, per_call, per_chain = _SPEEDS[way]
    return per_call + chains * (per_chain + survey.flops / rate + 5e-9 * _size(problem))


def default_chains(problem: Problem, survey: Survey, way: str) -> int:
    """Eight, or four if eight could not each run for long enough."""
    seconds = _FEWEST_EPOCHS * _epoch_seconds(problem, survey, way, 8)
    return 8 if seconds <= _SECONDS else 4


def default_epochs(problem: Problem, survey: Survey, way: str) -> int:
    if is_dense(problem, survey):
        return _DENSE_EPOCHS + 8 * _size(problem)
    seconds = _epoch_seconds(problem, survey, way, default_chains(problem, survey, way))
    epochs = max(_SECONDS / seconds, min(_MOST_SECONDS / seconds, _ENOUGH_EPOCHS), _FEWEST_EPOCHS)
    return int(round(min(epochs, _MOST_EPOCHS), -3))
