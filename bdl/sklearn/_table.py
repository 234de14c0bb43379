"""From an array or a data frame to the inputs of a network."""

import warnings
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils import check_array

from bdl.sklearn._budget import FEW_ROWS
from bdl.sklearn._scaling import InputScale, Logarithms

_MOST_CATEGORIES = 100
_UNSEEN = -1  # the code of a category that `fit` did not see

Categories = dict[int, dict[Any, int]]  # by the column's position, the code of each category


def _columns_of(table: Any) -> list[Any] | None:
    """The columns of a data frame, or `None` for anything else."""
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    return list(frame.iter_columns()) if isinstance(frame, nw.DataFrame) else None


def _values_of(column: nw.Series[Any]) -> list[Any]:
    """With `None` for every kind of missing value."""
    pairs = zip(column.to_list(), column.is_null().to_list(), strict=True)
    return [None if is_missing else value for value, is_missing in pairs]


def find_categories(table: Any) -> Categories:
    found = {}
    for position, column in enumerate(_columns_of(table) or ()):
        if column.dtype in (nw.String, nw.Categorical, nw.Enum):
            values = sorted(set(_values_of(column)) - {None}, key=str)
            if len(values) > _MOST_CATEGORIES:
                raise ValueError(
                    f"column {column.name!r} has {len(values)} categories, and the limit is "
                    f"{_MOST_CATEGORIES}: drop it if it is an identifier, convert it if it holds "
                    "numbers, or encode it with sklearn.preprocessing.TargetEncoder"
                )
            found[position] = {value: code for code, value in enumerate(values)}
    return found


def _numbers_of(column: nw.Series[Any], codes: dict[Any, int] | None) -> np.ndarray:
    if codes is not None:
        values = _values_of(column)
        return np.array([np.nan if v is None else codes.get(v, _UNSEEN) for v in values], float)
    if column.dtype.is_numeric():
        return column.cast(nw.Float64).to_numpy()
    try:
        return np.array([np.nan if v is None else float(v) for v in _values_of(column)])
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"column {column.name!r} of type {column.dtype} cannot be read as numbers ({error}): "
            "convert it to numbers, or to categories in both fit and predict"
        ) from None


def read_numbers(table: Any, categories: Categories, estimator: Any) -> np.ndarray:
    """The table in float64, with codes for its categories and NaN for its missing values."""
    if columns := _columns_of(table):
        table = np.column_stack([_numbers_of(c, categories.get(i)) for i, c in enumerate(columns)])
    elif categories:
        raise ValueError("X had columns of categories in fit, so it must be a data frame here too")
    try:
        return check_array(
            table,
            dtype=np.float64,
            order="C",  # the order of a sum, and so a seed's fit, must not depend on the layout
            ensure_all_finite="allow-nan",
            estimator=estimator,
            input_name="X",
        )
    except ValueError as error:
        if "could not convert string" not in str(error):
            raise
        raise ValueError(
            f"X holds text ({error}): give a data frame, whose text columns are read as categories"
        ) from None


class Encoder:
    """Gives each category an indicator, and each column with gaps one more, and standardises."""

    def __init__(self, numbers: np.ndarray, categories: Categories, names: list[Any]) -> None:
        self.categories, self._names = categories, names
        is_missing = np.isnan(numbers)
        self._has_gaps = is_missing.any(axis=0)
        self._is_empty = is_missing.all(axis=0)
        expanded = self._expanded(numbers)
        self._scale = InputScale(expanded)
        # On few rows, more columns or longer rows would let the warm start fit the noise.
        is_small = len(numbers) < FEW_ROWS
        self._logarithms = None if is_small else Logarithms(self._scale.standardise(expanded))
        self._row_length = 1.0 if is_small else 3.0

    def _expanded(self, numbers: np.ndarray) -> np.ndarray:
        parts = [np.delete(np.where(self._is_empty, 0.0, numbers), list(self.categories), axis=1)]
        for position, codes in self.categories.items():
            column = numbers[:, [position]]
            is_known = column >= 0
            parts.append(np.where(is_known, column == np.arange(len(codes)), np.nan))
        return np.hstack([*parts, np.isnan(numbers[:, self._has_gaps])])

    def encode(self, numbers: np.ndarray) -> np.ndarray:
        values = self._scale.standardise(self._expanded(numbers))
        if self._logarithms is not None:
            values = self._logarithms.extend(values)
        return values * min(1.0, self._row_length / values.shape[1] ** 0.5)

    def warn_of_novelties(self, numbers: np.ndarray) -> None:
        new_gaps = np.flatnonzero(np.isnan(numbers).any(axis=0) & ~self._has_gaps).tolist()
        unseen = [p for p in self.categories if (numbers[:, p] == _UNSEEN).any()]
        for kind, positions in (("missing values", new_gaps), ("categories", unseen)):
            if positions:
                warnings.warn(
                    f"the columns {[self._names[p] for p in positions]} hold {kind} that fit did "
                    "not see. They count as the column's average, and the predicted uncertainty "
                    "does not allow for that.",
                    stacklevel=4,
                )
