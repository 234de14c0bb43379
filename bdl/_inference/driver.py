"""Runs a kernel, keeps its draws, and warns when they cannot be trusted."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from bdl import _checks, _warning
from bdl._errors import ConvergenceWarning
from bdl._inference.failures import quoted
from bdl._inference.symptoms import Symptoms
from bdl._labels import Labels
from bdl._progress import progress_bar
from bdl._tensors import Tensors
from bdl.draws import Draws

Record = tuple[Tensors, Tensors]  # states and stats

_BLOCKS, _SMALLEST_BLOCK, _LARGEST_BLOCK = 20, 10, 250


class Kernel(Protocol):
    """Moves a batch of chains.

    A kernel may also have `sample(count, thin)`, which takes `count * thin` steps and returns the
    states and stats of every `thin`th as [chain, count, ...]. After warm-up it is then called in
    place of `step`, for up to 250 draws at a time. It may be `None`, but must not change then.

    The boolean stats "diverging" and "blocked" become warnings. A path is blocked if it ended where
    the density is zero or NaN, and is then not counted as diverging.
    """

    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        """Move every chain once. Return the state and its stats, [chain, ...], never reused."""


@dataclass
class Plan:
    num_draws: int
    warmup: int
    chains: int
    thin: int
    progress: bool

    def __post_init__(self) -> None:
        for name, least in (("num_draws", 1), ("warmup", 0), ("chains", 1), ("thin", 1)):
            setattr(self, name, _checks.integer(name, getattr(self, name), least))

    @property
    def steps(self) -> int:
        return self.warmup + self.num_draws * self.thin


def warn(message: str, draws: Draws, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's line. Where warnings are errors, the one raised has the `draws`."""
    warning: Any = category(message)
    warning.draws = draws
    _warning.warn(warning)


def _records(kernel: Kernel, plan: Plan) -> Iterator[Record]:
    """What is kept: single draws from `step`, or blocks of them from `sample`."""
    # The blocks depend on the plan alone, so that a seed fixes the draws.
    block = min(max(plan.num_draws // _BLOCKS, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    steps = range(1 - plan.warmup, plan.num_draws * plan.thin + 1)
    for step in progress_bar(steps, "sampling", plan.progress):
        if step <= 0 or (sample := getattr(kernel, "sample", None)) is None:
            record = kernel.step(step <= 0)
            if step > 0 and step % plan.thin == 0:
                yield record
        elif (step - 1) % (block * plan.thin) == 0:
            count = min(block, plan.num_draws - (step - 1) // plan.thin)
            yield sample(count, plan.thin)


def _joined(records: Sequence[Tensors], kernel: Kernel) -> Tensors:
    join = torch.cat if getattr(kernel, "sample", None) else torch.stack
    return {name: join([record[name] for record in records], 1) for name in records[0]}


def _keep_on(error: BaseException, draws: Draws, what: str) -> None:
    error.draws = draws  # type: ignore[attr-defined]
    error.add_note(f"The attribute `draws` of this exception holds {what}.")


def run(
    kernel: Kernel,
    plan: Plan,
    convert: Callable[[Tensors], Tensors] | None = None,
    *,
    labels: Labels | None = None,
    info: Mapping[str, Any] | None = None,
    check_first: Callable[[Tensors], None] | None = None,
) -> Draws:
    """Run the kernel. `convert` turns its states, [chain, draw, ...], into the user's variables.

    `labels` and `info` go to `Draws`, and `info` is read at the end. `check_first` gets the first
    states after warm-up, and may refuse the run before more time is spent on it.

    Ctrl-C returns the draws so far with a warning, and so does an exception in the second half of
    them. An earlier exception is raised, with any draws as its attribute `draws`.
    """
    kept: list[Record] = []
    stop: BaseException | None = None
    try:
        with torch.no_grad():
            for record in _records(kernel, plan):
                if check_first and not kept:
                    check_first(_joined([record[0]], kernel))
                kept.append(record)
    except (KeyboardInterrupt, Exception) as error:
        if not kept:
            raise
        stop = error

    def assemble(convert: Callable[[Tensors], Tensors] | None, labels: Labels | None) -> Draws:
        states, stats = (_joined(column, kernel) for column in zip(*kept, strict=True))
        values = states if convert is None else convert(states)
        with warnings.catch_warnings(action="ignore"):  # of NaN, which `checked` reports
            return Draws(values, stats=stats, labels=labels, info=info)

    try:
        try:
            draws = assemble(convert, labels)
        except KeyboardInterrupt:  # it was meant for the sampling, which is over
            draws = assemble(convert, labels)
    except (KeyboardInterrupt, Exception) as error:
        _keep_on(error, assemble(None, None), "the sampler's own states, unconverted")
        raise
    keeping = f"keeping {draws.num_draws} draws of each chain"
    if isinstance(stop, KeyboardInterrupt):
        warn(f"interrupted: {keeping}", draws, UserWarning)
    elif stop is not None and 2 * draws.num_draws < plan.num_draws:
        _keep_on(stop, draws, f"the {draws.num_draws} draws of each chain before it")
        raise stop
    elif stop is not None:
        warn(f"sampling stopped early, {keeping}, which may be biased. {quoted(stop)}", draws)
    return draws


def checked(
    draws: Draws,
    watched: Mapping[str, Tensor] | None = None,
    *,
    causes: Callable[[bool], list[str]] | None = None,
) -> Draws:
    """Warn once: of divergences, walls, and poor mixing in the draws or in `watched` functions.

    `causes` is told whether any of these was seen, and returns sentences that lead the warning.
    A check that fails is reported too, and costs no draws.
    """
    symptoms, found, failed = Symptoms(), [], []
    try:
        symptoms = Symptoms.of(draws, watched)
        found = causes(symptoms.troubled) if causes else []
    except KeyboardInterrupt:
        failed = ["the checks of these draws were interrupted"]
    except Exception as error:
        failed = [f"the checks of these draws failed, with {quoted(error)}"]
    if sentences := found + symptoms.sentences(explained=bool(found)) + failed:
        warn("; ".join(sentences), draws)
    return draws
