"""How finely the data are probed: exactly where that is cheap, and at random otherwise."""

import math
from typing import NamedTuple

from bdl._rows import Rows
from bdl.laplace.weights._survey import Survey

_BATCH_VALUES, _LARGEST_BATCH = 2**25, 512
# Multiplications for all probes of all rows, unless that gives too few to average over.
_PROBING_WORK, _FEWEST_PROBED_ROWS, _FEWEST_PROBED_TARGETS = 2**37, 256, 4096
_ENOUGH_PROBED_TARGETS, _LEAST_WORK, _MOST_PROBES = 2**16, 2**14, 1024
# A mean of n squared Gaussians is off by √(2 / n): 2% for the most, and 9% for the fewest.
_SQUARING_WORK, _FEWEST_SQUARES, _MOST_SQUARES = 2**33, 256, 4096
_SQUARES_FOR_A_WEIGHT = 50  # of a full matrix
_PREDICTING_WORK, _PREDICTED_OUTPUTS, _FEWEST_PAIRS, _MOST_PAIRS = 2**25, 2**12, 16, 256


class Plan(NamedTuple):
    probes: float  # the most backward passes for one example
    batch_size: int
    group_size: int  # examples whose gradients are squared together, where they cannot be parted


def plan(facts: Survey, rows: Rows, *, squares_sums: bool, full_size: int, exact: bool) -> Plan:
    """`squares_sums` says that some gradients come only as sums over a batch."""
    if exact and facts.rank == math.inf:
        raise ValueError(
            "exact=True needs a categorical, Bernoulli, normal or Poisson distribution: the "
            "curvature of any other is estimated from its draws"
        )
    for_full = _SQUARES_FOR_A_WEIGHT * full_size
    probes = math.inf if exact else _probes(facts, len(rows), for_full)
    batch_size = _clamp(_BATCH_VALUES / max(facts.values, 1), 1, rows.batch_size or _LARGEST_BATCH)
    if not facts.is_divisible:  # its rows depend on each other, so the user's batches matter
        batch_size = rows.batch_size or batch_size
    if not squares_sums:
        return Plan(probes, batch_size, batch_size)

    squares = max(_clamp(_SQUARING_WORK / facts.work, _FEWEST_SQUARES, _MOST_SQUARES), for_full)
    if facts.rank > probes:  # each probe of a group gives one square, so few probes are enough
        probes = min(probes, math.ceil(max(_MOST_SQUARES, for_full) / len(rows)))
    size = 1 if exact else _clamp(len(rows) * min(probes, facts.rank) / squares, 1, batch_size)
    return Plan(
        probes, size if facts.is_divisible else batch_size, 1 if exact else size * facts.examples
    )


def _probes(facts: Survey, rows: int, for_full: int) -> int:
    fewest = max(_FEWEST_PROBED_ROWS, _FEWEST_PROBED_TARGETS / facts.targets, for_full)
    affordable = max(_PROBING_WORK / max(facts.work + facts.probing_work, _LEAST_WORK), fewest)
    if facts.rank <= (most := _clamp(affordable / rows, 1, _MOST_PROBES)):
        return most
    return _clamp(max(_ENOUGH_PROBED_TARGETS / facts.targets, fewest) / rows, 1, most)


def default_samples(facts: Survey) -> int:
    """For predictions: as many as are cheap to compute and to hold."""
    outputs = facts.targets if facts.rank == math.inf else max(facts.rank, 1)
    pairs = min(_PREDICTING_WORK / facts.work, _PREDICTED_OUTPUTS / outputs)
    return 2 * _clamp(pairs, _FEWEST_PAIRS, _MOST_PAIRS)


def _clamp(value: float, least: int, most: int) -> int:
    return max(least, min(math.ceil(value), most))
