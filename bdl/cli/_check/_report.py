"""The report, as plain text to paste into a bug report or as JSON."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any

from bdl.cli._check._results import FALSE_ALARM_RATE, Benchmark, Measurement, Outcome, Report

_ROW = "  {:<40}{:>11}{:>11}{:>11}  {}"


def _heading(title: str, *columns: str) -> str:
    return f"\n{title:<42}" + "".join(f"{column:>11}" for column in columns)


def _verdict(outcome: Outcome) -> str:
    return "failed" if outcome.failed else "skipped" if outcome.skipped else "passed"


def _outcome_lines(outcome: Outcome, show_backends: bool) -> Iterator[str]:
    if outcome.error is not None:
        yield f"  {outcome.name}: FAILED with " + outcome.error.strip().replace("\n", "\n    ")
    if outcome.skipped is not None:
        yield f"  {outcome.name}: skipped, as {outcome.skipped}"
    backends = f" ({', '.join(outcome.backends)})" if show_backends else ""
    for found in outcome.measurements:
        name = ": ".join(filter(None, (outcome.name, found.name)))
        numbers = f"{found.measured:.5g}", f"{found.exact:.5g}", f"{found.tolerance:.2g}"
        yield _ROW.format(name, *numbers, ("ok" if found.passed else "FAILED") + backends)


def _benchmark_lines(benchmark: Benchmark) -> Iterator[str]:
    yield f"  {benchmark.model} ({benchmark.weights:,} weights)"
    for sampler, backends, seconds, sgd_seconds in benchmark.timings:
        numbers = f"{seconds * 1e3:.3f}", f"{sgd_seconds * 1e3:.3f}", f"{seconds / sgd_seconds:.2f}"
        yield _ROW.format(f"  {sampler}", *numbers, ", ".join(backends))


def _lines(report: Report) -> Iterator[str]:
    facts = report.environment | {"back end": ", ".join(report.backends) or "none took a step"}
    for name, value in [*facts.items(), *(("warning", text) for text in report.warnings)]:
        yield f"{name:<10}{value}"
    for stage, outcomes in itertools.groupby(report.checks, lambda outcome: outcome.stage):
        yield _heading(stage, "measured", "exact", "tolerance")
        for outcome in outcomes:
            yield from _outcome_lines(outcome, show_backends=len(report.backends) > 1)
    if report.benchmarks:
        yield _heading("Median time of step(), and of fused SGD", "ms", "SGD ms", "ratio")
    for benchmark in report.benchmarks:
        yield from _benchmark_lines(benchmark)
    yield ""
    yield from report.notes
    yield f"A sound device fails by chance in under 1 of {1 / FALSE_ALARM_RATE:,.0f} runs."
    verdicts = list(map(_verdict, report.checks))
    counts = ", ".join(f"{verdicts.count(kind)} {kind}" for kind in ("passed", "failed", "skipped"))
    yield f"{'PASSED' if report.passed else 'FAILED'}: {counts}, in {report.seconds:.0f} s."


def as_text(report: Report) -> str:
    # An error or a device's name may hold anything, and a Windows console cannot print all of it.
    return "\n".join(_lines(report)).encode("ascii", "backslashreplace").decode()


def _measurement_record(found: Measurement) -> dict[str, Any]:
    measured = found.measured if math.isfinite(found.measured) else None  # JSON has no NaN
    return found._asdict() | {"measured": measured, "passed": found.passed}


def _outcome_record(outcome: Outcome) -> dict[str, Any]:
    measurements = list(map(_measurement_record, outcome.measurements))
    return vars(outcome) | {"measurements": measurements, "verdict": _verdict(outcome)}


def as_json(report: Report) -> str:
    benchmarks = [
        benchmark._asdict() | {"timings": [timing._asdict() for timing in benchmark.timings]}
        for benchmark in report.benchmarks
    ]
    record = {"passed": report.passed, "backends": report.backends} | vars(report)
    record |= {"checks": list(map(_outcome_record, report.checks)), "benchmarks": benchmarks}
    return json.dumps(record, indent=2)
