"""Standardises columns in float64, whatever their offset and scale."""

import numpy as np

_TAIL = 0.05  # the bulk of a column is what lies between its two tails
_FAR = 10  # widths of the bulk, beyond which a value is an outlier
_ROUNDING = 4 * np.finfo(np.float64).eps
_LARGEST = 1e30  # of a standardised value
_SKEWED = 3  # times as far from the median to the upper tail as to the lower


class Scale:
    """The mean and the standard deviation of each column, without its missing values."""

    def __init__(self, table: np.ndarray) -> None:
        # A power of two divides exactly, and keeps the squares from overflowing or vanishing.
        largest = np.nanmax(np.abs(table), axis=0)
        self._unit = np.ldexp(1.0, np.frexp(largest)[1] - 1)
        table = table / self._unit
        low, high = np.nanmin(table, axis=0), np.nanmax(table, axis=0)
        self.is_constant = high - low <= _ROUNDING
        self._mean = low + np.nanmean(table - low, axis=0)
        self._std = np.where(self.is_constant, 1.0, np.nanstd(table - low, axis=0))

    @property
    def mean(self) -> np.ndarray:
        return self._mean * self._unit

    @property
    def std(self) -> np.ndarray:
        return self._std * self._unit

    def standardise(self, table: np.ndarray) -> np.ndarray:
        """A constant column gives zeros, since nothing was learned about its other values."""
        with np.errstate(over="ignore"):
            values = (table / self._unit - self._mean) / self._std
        return np.where(self.is_constant, 0.0, values.clip(-_LARGEST, _LARGEST))


def fences(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the limits beyond which a value is an outlier."""
    with np.errstate(over="ignore"):
        low, high = np.nanquantile(table, [_TAIL, 1 - _TAIL], axis=0, method="nearest")
        # The other values of a column that is mostly one value are its signal.
        is_sparse = low == high
        low = np.where(is_sparse, np.nanmin(table, axis=0), low)
        high = np.where(is_sparse, np.nanmax(table, axis=0), high)
        return low - _FAR * (high - low), high + _FAR * (high - low)


class InputScale:
    """Standardises by the values that are no outliers, and draws the outliers in.

    Otherwise one slip of the decimal point would squeeze the rest of its column into a point.
    """

    def __init__(self, table: np.ndarray) -> None:
        low, high = fences(table)
        self._scale = Scale(np.where((low <= table) & (table <= high), table, np.nan))
        self._low, self._high = self._scale.standardise(np.stack([low, high]))

    def standardise(self, table: np.ndarray) -> np.ndarray:
        """A missing value becomes the mean."""
        values = np.nan_to_num(self._scale.standardise(table))
        inside = values.clip(self._low, self._high)
        excess = values - inside
        return inside + np.sign(excess) * np.log1p(np.abs(excess))


class Logarithms:
    """Adds a column like a logarithm for each column with a long upper tail.

    Most values of such a column lie close together, where a network would need huge weights.
    """

    def __init__(self, table: np.ndarray) -> None:
        low, middle, high = np.quantile(table, [_TAIL, 0.5, 1 - _TAIL], axis=0)
        is_skewed = (low < middle) & (high - middle > _SKEWED * (middle - low))
        self._columns = np.flatnonzero(is_skewed)
        self._start = table[:, self._columns].min(axis=0)
        self._knee = (middle[self._columns] - self._start) / 4
        self._scale = Scale(self._of(table))

    def _of(self, table: np.ndarray) -> np.ndarray:
        return np.arcsinh((table[:, self._columns] - self._start) / self._knee)

    def extend(self, table: np.ndarray) -> np.ndarray:
        return np.hstack([table, self._scale.standardise(self._of(table))])
