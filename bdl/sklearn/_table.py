"""From an array or a data frame to the inputs of a network."""

import contextlib
import warnings
from typing import Any

import numpy as np
from sklearn.utils import check_array

from bdl import _reading
from bdl._reading import MISSING, UNSEEN, Levels
from bdl._reading.frames import wrapped
from bdl.sklearn._budget import FEW_ROWS
from bdl.sklearn._scaling import InputScale, Logarithms

_MOST_CATEGORIES = 100

Categories = dict[int, dict[Any, int]]  # by the column's position, the code of each category


def _columns_of(table: Any) -> list[tuple[str, Any]]:
    """The columns of a data frame, with names for messages; none for anything else."""
    pairs = _reading.split_frame(table) if _reading.is_frame(table) else []
    return [(f"column {name!r}", column) for name, column in pairs]


def find_categories(table: Any) -> Categories:
    found = {}
    for position, (name, column) in enumerate(_columns_of(table)):
        if (kind := _reading.read_column(name, column).kind) in ("text", "categories"):
            values = sorted(Levels.of(name, column).labels, key=str)
            if len(values) > _MOST_CATEGORIES:
                raise ValueError(
                    f"{name} has {len(values)} categories, and the limit is "
                    f"{_MOST_CATEGORIES}: drop it if it is an identifier, convert it if it holds "
                    "numbers, or encode it with sklearn.preprocessing.TargetEncoder"
                )
            if kind == "text" and _reading.is_misread(values):
                _reading.warn(
                    f"{name} is text that holds numbers and a mark such as '?' or 'NA', so each "
                    "number is a category: convert it to numbers, with NaN for the marks"
                )
            found[position] = {value: code for code, value in enumerate(values)}
    return found


def _numbers_of(name: str, column: Any, known: dict[Any, int] | None) -> np.ndarray:
    if known is not None:
        levels = Levels(_reading.label_names(known) or ())
        codes = levels.codes(name, column, unseen="keep", missing="keep")
        return np.where(codes == MISSING, np.nan, codes)
    found = _reading.read_column(name, column)
    if found.kind not in ("numbers", "dates", "durations"):
        # Fit took the column for numbers, so text may spell them.
        with contextlib.suppress(TypeError, ValueError):
            found = _reading.Column(found.present.astype(float), found.missing, "numbers")
    if not found.is_numeric:
        raise ValueError(
            f"{name} of type {wrapped(column).dtype} cannot be read as numbers: convert it to "
            "numbers, or to categories in both fit and predict"
        )
    return found.numbers(name)


def with_nan_in_gaps(name: str, array: Any) -> Any:
    """scikit-learn would use the values under a mask, and stumble over pandas' NA."""
    if not (
        np.ma.isMaskedArray(array) or (isinstance(array, np.ndarray) and array.dtype == object)
    ):
        return array
    found = _reading.read_column(name, array)
    if found.is_numeric:
        return found.numbers(name)
    return np.where(found.missing, np.nan, np.ma.getdata(array).astype(object))


def read_numbers(table: Any, categories: Categories, estimator: Any) -> np.ndarray:
    """The table in float64, with codes for its categories and NaN for its missing values."""
    if columns := _columns_of(table):
        parts = [_numbers_of(*column, categories.get(i)) for i, column in enumerate(columns)]
        table = np.column_stack(parts)
    elif categories:
        raise ValueError("X had columns of categories in fit, so it must be a data frame here too")
    else:
        table = with_nan_in_gaps("X", table)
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
        unseen = [p for p in self.categories if (numbers[:, p] == UNSEEN).any()]
        for kind, positions in (("missing values", new_gaps), ("categories", unseen)):
            if positions:
                warnings.warn(
                    f"the columns {[self._names[p] for p in positions]} hold {kind} that fit did "
                    "not see. They count as the column's average, and the predicted uncertainty "
                    "does not allow for that.",
                    stacklevel=4,
                )
