"""A test of uniformity by simultaneous bands around the ECDF (Säilynoja et al. 2022)."""

import bisect

import numpy as np
from scipy import stats

_STEPS = 50
GRID = np.arange(1, _STEPS) / _STEPS


def counts_below(ranks: np.ndarray) -> np.ndarray:
    """How many of the ranks lie below each point of the grid."""
    return np.searchsorted(np.sort(ranks), GRID)


class Uniformity:
    """The test for `size` values. Its statistic is the smallest binomial p-value along the grid."""

    def __init__(self, size: int) -> None:
        self._size = size
        counts, law = np.arange(size + 1), stats.binom(size, GRID[:, None])
        at_most = law.cdf(counts)  # [point, count]; its mirror image is the upper tail
        self._pointwise = 2 * np.minimum(at_most, at_most[::-1, ::-1])
        step = stats.poisson.pmf(counts, size / _STEPS)
        self._step = step[: np.flatnonzero(step > 1e-20)[-1] + 1]
        self._chance_of_size = stats.poisson.pmf(size, size)

    def _chance_of_reaching(self, statistic: float) -> float:
        """The exact chance that uniform values give a statistic this small.

        Their counts are those of a Poisson process, given that it ends at `size`.
        """
        paths = np.zeros(self._size + 1)
        paths[0] = 1
        for is_inside in self._pointwise > statistic:
            paths = np.convolve(paths, self._step)[: self._size + 1] * is_inside
        inside = np.convolve(paths, self._step)[self._size] / self._chance_of_size
        # The difference is lost in rounding where it is tiny, and there the union bound takes over.
        return float(min(abs(1 - inside), len(GRID) * statistic))

    def p_value(self, ranks: np.ndarray) -> float:
        along = self._pointwise[np.arange(len(GRID)), counts_below(ranks)]
        return self._chance_of_reaching(along.min())

    def band(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most counts at each point. To leave them is to have p ≤ `level`."""
        statistics = np.unique(self._pointwise).tolist()
        first_passing = bisect.bisect_right(statistics, level, key=self._chance_of_reaching)
        is_inside = self._pointwise >= statistics[first_passing]
        return is_inside.argmax(1), self._size - is_inside[:, ::-1].argmax(1)
