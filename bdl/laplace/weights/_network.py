"""`network`: from a trained model and its data to a `NetworkFit`."""

import contextlib
import functools
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader

from bdl import _checks, likelihoods
from bdl._batches import Forward, Reader, check_forward
from bdl._borrowing import borrow
from bdl._modules import unwrap
from bdl._outputs import LikelihoodLike
from bdl._rows import read_rows
from bdl._seeds import resolve_seed, seeded
from bdl._tables import TableReader
from bdl.ensemble import Ensemble
from bdl.laplace.weights._blocks import Block
from bdl.laplace.weights._choice import Choice, Parameters, choose
from bdl.laplace.weights._curvature import Curvature
from bdl.laplace.weights._evidence import Evidence, total
from bdl.laplace.weights._file import Summary
from bdl.laplace.weights._fit import NetworkFit
from bdl.laplace.weights._graph import differentiating
from bdl.laplace.weights._noise import Residuals, first_guess, has_unknown_noise
from bdl.laplace.weights._plan import default_samples
from bdl.laplace.weights._problem import Problem
from bdl.laplace.weights._survey import survey

MOST_FULL_WEIGHTS = 10_000


def network(
    model: nn.Module,
    data: Any,
    likelihood: LikelihoodLike,
    *,
    layers: Choice | Iterable[Choice] | None = None,
    curvature: str = "kron",
    prior_std: float | None = None,
    exact: bool = False,
    forward: Forward | None = None,
    store: str = "all",
    seed: int | None = None,
    progress: bool = True,
) -> NetworkFit:
    """A Gaussian posterior around the weights of a trained network, from one pass over its data.

    The Gaussian is narrow in the directions in which the loss curves steeply. Its precision is that
    curvature, the generalised Gauss-Newton matrix, plus the prior's precision. The model runs in
    eval mode, and is left as it was.

    Args:
        model: Any module that has been trained.
        data: The training data: `(inputs, targets)`, a dict with `"labels"`, a data set or a
            loader. Every row counts once.
        likelihood: A name or an object from `bdl.likelihoods`, or a function from the output to a
            distribution. For a Gaussian with no `std`, the evidence chooses the noise.
        layers: The layers that are uncertain. `None` or `"last"` is the last linear layer of each
            head, and `"all"` is every trainable parameter. To choose others, give a name, a pattern
            such as `"*lora*"`, a module, or a list of these.
        curvature: `"kron"` keeps two Kronecker factors for each linear or convolutional layer, and
            one number for each weight of any other layer. `"diagonal"` keeps one number for each
            weight. `"full"` keeps the whole matrix, for at most 10,000 weights.
        prior_std: The standard deviation of a Gaussian prior with mean zero on the uncertain
            weights. By default it is the one with the largest evidence.
        exact: Whether to insist on the exact curvature, which takes one backward pass for each
            output of an example. Otherwise a large problem gets an unbiased estimate from a few
            random probes.
        forward: A function `(model, batch)` that returns `(output, targets)`.
        store: `"all"` keeps a copy of every weight. `"trainable"` keeps only a fingerprint of the
            frozen ones, as in `Ensemble`.
        seed: Fixes the probes and the draws, and leaves the global generator untouched.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(100, 1)
        y = 2 * x + 0.5 * torch.randn(100, 1)
        model = torch.nn.Linear(1, 1)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        for step in range(50):
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(x), y).backward()
            optimizer.step()

        fit = bdl.laplace.network(model, (x, y), "gaussian")
        near, far = fit.predictive(torch.tensor([[0.0], [30.0]])).std
        assert far > 2 * near  # it is less sure far from the data
        ```
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    curvature = "diagonal" if curvature == "diag" else curvature
    curvature = _checks.choice("curvature", curvature, ("kron", "diagonal", "full"))
    prior_std = None if prior_std is None else _checks.positive("prior_std", prior_std)
    _checks.choice("store", store, ("all", "trainable"))
    check_forward(forward)
    model, stated, seed = unwrap(model), likelihoods.resolve(likelihood), resolve_seed(seed)
    device = next((param.device for param in model.parameters()), torch.device("cpu"))

    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(seeded(seed, device))
        # A Categorical has no mode, and may remember where it found the classes.
        for module in [model] if type(stated) is likelihoods.Categorical else [model, stated]:
            stack.enter_context(borrow(module)).load({})
        if isinstance(data, DataLoader) and data.batch_size is None:
            data = iter(data)  # its own batches may be the only ones that can be collated
        reader = Reader(model, forward, stated.ignore_index)
        tables = TableReader(reader)
        has_classes = isinstance(stated, likelihoods.Categorical | likelihoods.Bernoulli)
        data = tables.training_data(data, has_classes=has_classes)
        # A stream is read whole, so that waits until the choice needs it or has been accepted.
        read = functools.cache(
            lambda: Problem(reader, stated, read_rows(data, reader, device, "data"))
        )
        chosen = choose(model, layers, set(stated.parameters()), read)
        if curvature == "full":
            _check_full_size(chosen)
        problem = read()
        if scales_noise := has_unknown_noise(stated):
            problem = replace(problem, likelihood=first_guess(stated, reader, problem.rows))
        stack.enter_context(differentiating(stated, ()))
        stack.enter_context(differentiating(model, chosen.values()))
        facts = survey(problem, chosen)
        sums = Curvature(problem, facts, chosen, curvature, exact)
        residuals = Residuals(problem.likelihood, scales_noise=scales_noise)
        for found in sums.passes(progress):
            residuals.add(found)
        log_likelihood, blocks = residuals.log_likelihood(), sums.blocks()

    _check_reached(blocks)
    if curvature == "kron" and not facts.layers:
        warnings.warn(
            "none of the chosen weights belongs to a plain linear or convolutional layer, so the "
            'curvature is diagonal. For tied or scripted ones, pass curvature="diagonal".',
            stacklevel=2,
        )
    evidence = Evidence([b.eigenvalues for b in blocks], total(chosen.values(), torch.square))
    if scales_noise:
        factor = evidence.best_noise(residuals.squares, residuals.count, prior_std)
        stated = _with_scaled_noise(problem.likelihood, factor)
        for block in blocks:
            block.eigenvalues.div_(factor**2)
        log_likelihood = residuals.log_likelihood(factor)
    if prior_std is None:
        prior_std = evidence.best_prior_std()
    summary = Summary(
        curvature=curvature,
        exact=sums.exact,
        prior_std=prior_std,
        log_evidence=log_likelihood - evidence.log_penalty(prior_std),
        samples=default_samples(facts),
        seed=seed,
        store=store,
        divisible=facts.is_divisible,
    )
    mode = Ensemble(model, likelihood=stated, forward=forward, store=store)
    mode.layout = tables.layout
    mode.add()
    return NetworkFit(mode, blocks, summary)


def _check_full_size(chosen: Parameters) -> None:
    if (size := sum(param.numel() for param in chosen.values())) > MOST_FULL_WEIGHTS:
        raise ValueError(
            f"a full matrix over {size:,} weights would take {8 * size**2 / 1e9:,.1f} GB, and the "
            f'limit is {MOST_FULL_WEIGHTS:,} weights: use curvature="kron", or fewer layers'
        )


def _check_reached(blocks: list[Block]) -> None:
    if not (flat := [next(iter(block.shapes)) for block in blocks if not block.eigenvalues.any()]):
        return
    message = (
        f"the likelihood of the data does not depend on some chosen weights, such as {flat[0]!r}. "
        "Choose layers that the model uses in eval mode, outside torch.no_grad() and reentrant "
        "checkpoints, and check that the targets are not all ignored."
    )
    if len(flat) == len(blocks):
        raise ValueError(message)
    warnings.warn(message, stacklevel=3)


def _with_scaled_noise(guess: likelihoods.Likelihood, factor: float) -> likelihoods.Gaussian:
    return likelihoods.Gaussian(torch.tensor(guess.std, dtype=torch.float64, device="cpu") * factor)
