"""Runs the checks and the benchmark, and lets no failure stop the rest."""

import contextlib
import dataclasses
import functools
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator

from bdl.cli._check import _agreement, _benchmark, _cases, _environment, _noise, _stationary
from bdl.cli._check._cases import Case
from bdl.cli._check._results import Measurement, Outcome, Report, Skipped
from bdl.cli._check._setup import Setup

Check = Callable[[Setup], list[Measurement]]

_INTERPRETED_SIZE = 1500  # it still gives one tensor more than a block of 1,024 weights
_INTERPRETED = (
    "Triton's interpreter is slow, so only the exact comparisons ran, on small tensors. The "
    "stationary moments, the noise and the benchmark were skipped."
)
_LEAST_SHARE = 0.8  # of one core, during the benchmark
_BUSY = "Other programs kept the CPU busy, so the times and their ratios may be far too high."


@contextlib.contextmanager
def _attempting(outcome: Outcome) -> Iterator[None]:
    # A line each, and not a bar: if a kernel crashes the process, the last line names it.
    print(": ".join(filter(None, (outcome.stage, outcome.name))), file=sys.stderr, flush=True)
    try:
        yield
    except Skipped as reason:
        outcome.skipped = str(reason)
    except Exception as error:
        outcome.error = f"{type(error).__name__}: {error}"
        if os.environ.get("BDL_TRACEBACK"):
            traceback.print_exc()


def _check(stage: str, name: str, check: Check, setup: Setup) -> Outcome:
    outcome, setup = Outcome(stage, name), dataclasses.replace(setup, backends=set())
    with _attempting(outcome):
        outcome.measurements = check(setup)
    outcome.backends = sorted(setup.backends)
    return outcome


def _run_checks(setup: Setup, report: Report) -> None:
    def each(stage: str, check: Callable[..., list[Measurement]], cases: Iterable[Case]) -> None:
        for case in cases:
            for_case = functools.partial(check, case=case)
            report.checks.append(_check(stage, case.name, for_case, setup))

    if setup.is_interpreted:
        setup = dataclasses.replace(setup, size=_INTERPRETED_SIZE)
    else:
        each("Stationary moments", _stationary.moments, _cases.STATIONARY)
        report.checks.append(_check("Noise", "", _noise.moments_and_independence, setup))
    each("Distance from SGD at temperature 0", _agreement.with_sgd, _cases.LIKE_SGD)
    each("Weights that differ after a resume", _agreement.after_resuming, _cases.REPEATED)
    if "triton" in report.backends:
        each("Distance from the CPU kernel's chain", _agreement.with_cpu_kernel, _cases.REPEATED)


def _run_benchmark(setup: Setup, report: Report) -> None:
    """Neither speed nor a lack of memory is a failure, but any other error in a step is."""
    start, worked = time.perf_counter(), time.process_time()
    for model in _benchmark.MODELS:
        with _attempting(outcome := Outcome("Benchmark", model)):
            try:
                report.benchmarks.append(_benchmark.measure(setup, model))
            except RuntimeError as error:
                if "out of memory" not in str(error):  # an Apple GPU has no class for it
                    raise
                raise Skipped("the device ran out of memory") from error
        if outcome.error or outcome.skipped:
            report.checks.append(outcome)
    share = (time.process_time() - worked) / (time.perf_counter() - start)
    if setup.device.type == "cpu" and share < _LEAST_SHARE:  # a host may sleep while a GPU works
        report.notes.append(_BUSY)


def run(setup: Setup) -> Report:
    start, report = time.perf_counter(), Report(_environment.describe(setup))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        warnings.filterwarnings("ignore", "half-precision samples are rounded")
        _run_checks(setup, report)
        if setup.is_interpreted:
            report.notes.append(_INTERPRETED)
        else:
            _run_benchmark(setup, report)
    report.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
    report.seconds = time.perf_counter() - start
    return report
