"""Minibatches without end, and the loss and its gradient on one of them."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from bdl._rows import Rows
from bdl._seeds import derive_seed
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request

_BATCH_SIZE, _LEAST_BATCH_SIZE, _FEWEST_BATCHES = 200, 32, 10
_DEFAULT_STEPS, _FEWEST_EPOCHS, _MOST_EPOCHS = 20_000, 20, 1000


def batch_size(problem: Problem, request: Request) -> int:
    usual = min(_BATCH_SIZE, max(len(problem.rows) // _FEWEST_BATCHES, _LEAST_BATCH_SIZE))
    return request.batch_size or problem.rows.batch_size or usual


def budget(problem: Problem, request: Request) -> int:
    """In epochs."""
    epochs = _DEFAULT_STEPS // problem.rows.num_batches(batch_size(problem, request))
    return request.epochs or min(max(epochs, _FEWEST_EPOCHS), _MOST_EPOCHS)


def endless(rows: Rows, size: int, seed: int, start: int = 0) -> Iterator[Any]:
    """One shuffled pass after another, from the batch with the number `start` on."""
    first, skipped = divmod(start, rows.num_batches(size))
    for epoch in itertools.count(first):
        yield from rows.batches(size, seed=derive_seed(seed, epoch), start=skipped)
        skipped = 0


@torch.enable_grad()
def loss_and_gradient(problem: Problem, batch: Any, rows: float) -> tuple[Tensor, list[Tensor]]:
    """The mean loss of a target, and the gradient of the summed loss over `rows`.

    With the mean size of a batch for `rows`, every row counts alike in batches of any sizes.
    """
    log_probs = problem.log_probs(batch)
    total, params = -log_probs.sum(), list(problem.params.values())
    gradients = torch.autograd.grad(total / rows, params, materialize_grads=True)
    return total.detach() / log_probs.numel(), [gradient.to_dense() for gradient in gradients]
