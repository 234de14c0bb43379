"""`sample`: from a model and its data to a checked ensemble."""

import contextlib
import dataclasses
import itertools
import warnings
from typing import Any

import torch
from torch import nn

from bdl import _checks, _hardware
from bdl._batches import Forward
from bdl._errors import ConvergenceWarning
from bdl._files import StrPath
from bdl._hardware import Hardware
from bdl._outputs import LikelihoodLike
from bdl._seeds import derive_seed, resolve_seed, seeded
from bdl._tensors import without_autocast
from bdl.ensemble import Ensemble
from bdl.sampling import _full_batch, _local, _minibatch, _report, _running
from bdl.sampling._checkpoint import Checkpoint
from bdl.sampling._problem import Problem, borrowed_problem
from bdl.sampling._ranks import Ranks
from bdl.sampling._route import Outcome, Request, Route
from bdl.sampling._survey import Survey, survey


def sample(
    model: nn.Module,
    data: Any,
    likelihood: LikelihoodLike,
    *,
    chains: int | None = None,
    epochs: int | None = None,
    prior_std: float | None = None,
    prior_mean: str | None = None,
    temperature: float | None = None,
    validation: Any = None,
    forward: Forward | None = None,
    seed: int | None = None,
    method: str = "auto",
    batch_size: int | None = None,
    checkpoint: StrPath | None = None,
    log_dir: StrPath | None = None,
    progress: bool = True,
    distributed: bool = True,
) -> Ensemble:
    """Sample the posterior over a model's trainable weights, with nothing to tune.

    An option that is `None` is chosen by bdl, and a value that you give is obeyed. The ensemble's
    `settings` say what was chosen, and its `verdict` says whether the samples can be trusted. A
    verdict that is not a pass also gives a `ConvergenceWarning`.

    Standardise the inputs and the targets first. The model is left as it was, and Ctrl-C returns
    the samples so far.

    Args:
        model: Any module. Dropout is switched off.
        data: `(inputs, targets)`, a dict with `"labels"`, a data set or a loader. Inputs and
            targets may be tensors, NumPy arrays, or pandas or Polars objects.
        likelihood: A name or an object from `bdl.likelihoods`, or a function from the output to a
            distribution.
        chains: The number of chains, over all ranks.
        epochs: The budget, as each chain's passes over the data. It includes the warm-up and any
            search.
        prior_std: The standard deviation of a Gaussian prior on every weight.
        prior_mean: `"initial"` centres the prior on the weights as they are now, and not on zero.
            This is for a trained network, and takes about ten epochs. Give `validation` too.
        temperature: 1 is the posterior. Full batches use that, and minibatches may choose less.
        validation: Held-out data, which is never trained on. Minibatches choose the prior and the
            temperature by it, and without it they hold out some of `data`.
        forward: A function `(model, batch)` that returns `(output, targets)`.
        seed: Fixes the run, and leaves the global generator untouched.
        method: `"full_batch"` uses all the data in every step, and `"minibatch"` a part of them.
            `"auto"` takes full batches wherever they are affordable.
        batch_size: The size of the minibatches. A size below the number of rows selects
            minibatches.
        checkpoint: A file that is written as the run goes on. The same call resumes from it.
        log_dir: A folder for TensorBoard's logs.
        progress: Whether to show a progress bar on a terminal.
        distributed: Whether the ranks of torchrun share out the chains. If they do, every rank must
            call this function.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(100, 3)
        y = x[:, 0] + 0.5 * torch.randn(100)

        ensemble = bdl.sample(torch.nn.Linear(3, 1), (x, y), "gaussian", epochs=500, seed=0)
        print(ensemble.verdict)
        lower, upper = ensemble.predictive(torch.randn(5, 3)).interval(0.9)
        ```
    """
    method = _checks.choice("method", method, ("auto", "full_batch", "minibatch"))
    device = _device_of(model)
    ranks = Ranks(distributed, device)
    saved = None if checkpoint is None else Checkpoint(checkpoint, ranks.rank)
    if seed is None and saved is not None:
        seed = saved.seed
    prior_mean = _checks.prior_mean("prior_mean", prior_mean)
    request = Request(
        chains=None if chains is None else _checks.integer("chains", chains, ranks.count),
        epochs=_checks.optional_count("epochs", epochs),
        prior_std=_optional_positive("prior_std", prior_std),
        prior_mean=prior_mean,
        temperature=_optional_positive("temperature", temperature),
        batch_size=_checks.optional_count("batch_size", batch_size),
        seed=ranks.gather(resolve_seed(seed))[0],
        rank=ranks.rank,
        ranks=ranks.count,
        is_local=prior_mean is not None and (saved is None or saved.may_be_local),
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))  # which also turns gradients on
        stack.enter_context(seeded(request.seed, device))
        stack.enter_context(without_autocast(device))  # it would cache casts of old weights
        stack.enter_context(_hardware.repeatable_convolutions())
        problem = stack.enter_context(
            borrowed_problem(model, data, likelihood, validation, forward)
        )
        ranks.start_alike(problem)
        if saved is not None:
            saved.restore_start(problem, request)
        facts = survey(problem, keeps_start=request.prior_mean is not None)
        ranks.check_same_problem(facts)
        if facts.wild_scale and not (facts.is_linear and prior_std):
            warnings.warn(facts.wild_scale, stacklevel=2)

        choose_method = _local.choose_method if request.is_local else _full_batch.choose_method
        method = choose_method(problem, facts, request, method)
        used = [_report.hardware_of(problem)]
        if saved is not None:
            saved.check(problem, facts, request, method)
            used = saved.note_hardware(used[0])
        stack.enter_context(seeded(derive_seed(request.seed, ranks.rank), problem.device))
        route = _route(method, problem, facts, request)
        if saved is not None:
            saved.resume(route, problem.device)
        log = _running.Log(None if ranks.rank else log_dir)
        stack.callback(log.close)
        _running.run(route, problem.device, saved, log, progress and not ranks.rank)
        ensemble = _conclude(route, problem, facts, request, ranks, used)
        log.text("settings", str(ensemble.settings))
        log.text("verdict", str(ensemble.verdict))
    _warn_of_doubts(ensemble, request)
    return ensemble


def _optional_positive(name: str, value: float | None) -> float | None:
    return None if value is None else _checks.positive(name, value)


def _device_of(model: object) -> torch.device:
    params = model.parameters() if isinstance(model, nn.Module) else ()
    return next((param.device for param in params if param.requires_grad), torch.device("cpu"))


def _route(method: str, problem: Problem, facts: Survey, request: Request) -> Route:
    if request.is_local:
        return _local.local_route(method, problem, facts, request)
    if method == "full_batch":
        return _full_batch.FullBatchRoute(problem, facts, request)
    return _minibatch.minibatch_route(problem, facts, request)


def _conclude(
    route: Route,
    problem: Problem,
    facts: Survey,
    request: Request,
    ranks: Ranks,
    used: list[Hardware],
) -> Ensemble:
    outcome: Outcome = route.finish()
    if route.done < route.epochs:
        outcome.notes.append(f"It was interrupted after {route.done:.0f} of {route.epochs} epochs.")
    outcome.settings["interrupted"] = route.done < route.epochs
    ensemble = outcome.ensemble.gather() if ranks.count > 1 else outcome.ensemble
    ensemble.layout = problem.layout
    outcomes = ranks.gather(dataclasses.replace(outcome, ensemble=None))  # type: ignore[arg-type]
    verdict = _report.judge(ensemble, problem, outcomes, facts.wild_scale)
    settings = _report.settings_of(ensemble, problem, request, outcomes)
    hardware = _hardware.together(itertools.chain(*ranks.gather(used)))
    ensemble.set_report(verdict, settings | hardware)
    return ensemble


def _warn_of_doubts(ensemble: Ensemble, request: Request) -> None:
    assert ensemble.settings is not None
    if request.temperature is None and (
        tempered := _report.tempering(ensemble.settings.temperature)
    ):
        advice = "That was chosen to predict well; for the posterior, pass temperature=1"
        warnings.warn(f"the ensemble was {tempered}. {advice}.", stacklevel=3)
    if not ensemble.verdict:
        warnings.warn(str(ensemble.verdict), ConvergenceWarning, stacklevel=3)
