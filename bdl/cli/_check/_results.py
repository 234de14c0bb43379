"""What the checks find, and how far from its exact value a measurement may lie."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

from torch import Tensor

FALSE_ALARM_RATE = 1e-4  # of a whole run on a sound device
MOST_MEASUREMENTS = 100  # that have a Monte Carlo error; they share that rate equally


def standard_errors(comparisons: int = 1) -> float:
    """The tolerance of one measurement, which may be the worst of several `comparisons`."""
    return -NormalDist().inv_cdf(FALSE_ALARM_RATE / MOST_MEASUREMENTS / comparisons / 2)


class Measurement(NamedTuple):
    name: str
    measured: float
    exact: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return abs(self.measured - self.exact) <= self.tolerance  # never with a NaN


def average(name: str, terms: Tensor, exact: float, variance: float) -> Measurement:
    """The mean of independent terms, whose `variance` is known from theory.

    Taken from the terms themselves, it would let a few wild ones widen their own tolerance.
    """
    error = math.sqrt(variance / terms.numel())
    return Measurement(name, terms.mean().item(), exact, standard_errors() * error)


class Timing(NamedTuple):
    sampler: str
    backends: list[str]
    seconds: float
    sgd_seconds: float


class Benchmark(NamedTuple):
    model: str
    weights: int
    timings: list[Timing]


class Skipped(Exception):
    """A check does not apply here, for the reason given."""


@dataclass
class Outcome:
    """What came of one check."""

    stage: str
    name: str
    measurements: list[Measurement] = field(default_factory=list)
    backends: list[str] = field(default_factory=list)
    error: str | None = None
    skipped: str | None = None

    @property
    def failed(self) -> bool:
        return self.error is not None or not all(found.passed for found in self.measurements)


@dataclass
class Report:
    environment: dict[str, str]
    checks: list[Outcome] = field(default_factory=list)
    benchmarks: list[Benchmark] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    seconds: float = 0.0

    @property
    def backends(self) -> list[str]:
        return sorted({backend for outcome in self.checks for backend in outcome.backends})

    @property
    def passed(self) -> bool:
        return not any(outcome.failed for outcome in self.checks)
