"""Values of one type, whatever holds them, parted into those that are present and the gaps."""

import dataclasses
import datetime
import decimal
import math
import numbers
import sys
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from bdl._reading.frames import (
    is_bare_column,
    is_frame,
    is_instance,
    is_pandas,
    is_plain,
    is_series,
    split_frame,
    wrapped,
)
from bdl._reading.text import spells_number

Kind = Literal["numbers", "text", "categories", "dates", "durations", "objects"]
_KINDS: dict[str, Kind] = {"M": "dates", "m": "durations", "U": "text", "S": "text", "T": "text"}


@dataclasses.dataclass(frozen=True)
class Column:
    """`present` is flat, and holds the entries at which `missing` is false."""

    present: np.ndarray
    missing: np.ndarray
    kind: Kind
    categories: np.ndarray | None = None  # in their declared order, used or not

    @property
    def is_numeric(self) -> bool:
        """Categories count only if they are 0 and 1, which are their own indicator."""
        if not len(self.present):
            return True
        if self.kind != "categories" or self.present.dtype.kind not in "biuf":
            return self.kind == "numbers"
        declared = self.present if self.categories is None else self.categories
        return bool(np.isin(declared, (0, 1)).all())

    def numbers(self, name: str) -> np.ndarray:
        """An array of the original shape, which is of floats with NaN if there are gaps."""
        if not self.is_numeric:
            texts = [item for item in self.present if isinstance(item, str)]
            culprits = (text for text in texts if not spells_number(text))
            example = str(next(culprits, texts[0] if texts else self.present[0]))[:60]
            raise ValueError(
                f"{name} must be a rectangular array of real numbers, but holds "
                f"{self.kind} such as {example!r}: {_ADVICE[self.kind]}"
            )
        if self.present.dtype.kind in "biuf" and not self.missing.any():
            return self.present.reshape(self.missing.shape)
        dtype = self.present.dtype if self.present.dtype.kind == "f" else np.float64
        filled = np.full(self.missing.shape, np.nan, dtype)
        filled[~self.missing] = self.present.astype(dtype)
        return filled


_ADVICE = {
    "text": "if it spells numbers, convert it, with missing values for any marks; if it holds "
    "labels, make indicator columns or codes of them",
    "categories": "if they are quantities, convert them to floats; if they are labels, make "
    "indicator columns or codes of them",
    "dates": "choose an origin and a unit, as in (t - t.min()) / np.timedelta64(1, 'D')",
    "durations": "choose a unit, as in t / np.timedelta64(1, 'D')",
    "objects": "give every row the same length, and every entry one real number",
}


def read_column(name: str, value: Any) -> Column:
    """Anything but a data frame of several types. It may have any number of dimensions."""
    if is_instance(value, {"pandas": ["MultiIndex"]}):
        value = value.to_flat_index()
    if is_bare_column(value):
        value = sys.modules["pandas"].Series(value)
    elif is_instance(value, {"pyarrow": ["Array"]}):
        value = sys.modules["pyarrow"].chunked_array([value])
    elif is_plain(value):
        value = value.to_numpy()
    try:
        return _of_series(value) if is_series(value) else _of_array(_as_array(value))
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error})") from None


def holds_labels(value: Any) -> bool:
    """Whether `value`, or a column of it, is of text, categories or dates."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    if isinstance(first, Tensor) or is_plain(value):
        return False
    if is_frame(value):
        return any(holds_labels(series) for _, series in split_frame(value))
    try:
        return read_column("", value).kind not in ("numbers", "objects")
    except ValueError:
        return False


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        return (value.float() if value.dtype is torch.bfloat16 else value).numpy()
    if is_instance(value, {"scipy.sparse": ["sparray", "spmatrix"]}):
        raise TypeError("it is sparse: call its toarray()")
    if not isinstance(value, list | tuple):
        return value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    types = set(map(type, value))
    if type(np.ma.masked) in types:
        value = [None if item is np.ma.masked else item for item in value]
    elif np.ma.MaskedArray in types:
        return np.ma.stack(value)
    array = np.asarray(value)
    # Beside text, NumPy would spell out NaN and numbers.
    return np.array(value, object) if array.dtype.kind in "US" else array


def _of_series(native: Any) -> Column:
    import narwhals.stable.v2 as nw

    series = wrapped(native)
    if series.dtype.is_nested():
        return _of_array(np.asarray(series.to_list()))
    nulls = np.asarray(series.is_null().to_numpy(), bool)
    rest = series.drop_nulls() if nulls.any() else series
    is_categorical = series.dtype in (nw.Categorical, nw.Enum)
    is_native = (
        series.dtype.is_numeric() or series.dtype.is_temporal() or series.dtype == nw.Boolean
    )
    if is_native and series.dtype not in (nw.Int128, nw.UInt128):
        column = _of_array(rest.to_numpy())
    else:
        column = _of_array(np.fromiter(rest.to_list(), object, len(rest)))
    missing = nulls.copy()
    missing[~nulls] = column.missing  # Polars tells NaN from null
    if not is_categorical:
        return Column(column.present, missing, "text" if series.dtype == nw.String else column.kind)
    categories = None
    if series.dtype == nw.Enum or hasattr(
        native.dtype if is_pandas(native) else None, "categories"
    ):
        categories = _of_array(np.fromiter(series.cat.get_categories().to_list(), object)).present
    return Column(column.present, missing, "categories", categories)


def _of_array(array: np.ndarray) -> Column:
    missing, flat = np.ma.getmaskarray(array), np.asarray(np.ma.getdata(array)).ravel()
    if flat.dtype.kind in "cV":
        raise TypeError("they are complex" if flat.dtype.kind == "c" else "they are records")
    if flat.dtype.kind in "OT":
        flat = flat.astype(object)
        gaps = np.fromiter(map(_is_gap, flat), bool, len(flat))
    else:
        gaps = flat != flat  # NaN and NaT
    missing = np.asarray(missing | gaps.reshape(missing.shape))
    present = flat[~missing.ravel()] if missing.any() else flat
    if present.dtype.kind == "O":
        present = _typed(present)
    if present.dtype.kind in "biuf":
        return Column(present.astype(_torch_friendly(present), copy=False), missing, "numbers")
    if present.dtype.kind == "O":
        if all(type(item) is int for item in present):
            return Column(present, missing, "numbers")
        has_text = any(isinstance(item, str | bytes) for item in present)
        return Column(present, missing, "text" if has_text else "objects")
    return Column(present, missing, _KINDS[present.dtype.kind])


def _is_gap(item: Any) -> bool:
    if type(item) is str:  # most objects are, and the other tests are slow
        return False
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, numbers.Number | np.generic) and bool(item != item)


def _typed(objects: np.ndarray) -> np.ndarray:
    """Python objects in the NumPy type that suits them all, if there is one."""
    types = set(map(type, objects))

    def are(kind: Any) -> bool:
        return all(issubclass(each, kind) for each in types)

    if not types:
        return objects.astype(np.float64)
    if are(bool | np.bool_):
        return objects.astype(bool)
    if are(datetime.timedelta | np.timedelta64):
        return objects.astype("timedelta64[us]")
    # As floats, long ID numbers would merge. Databases keep them as decimals.
    is_long = are(decimal.Decimal) and 2**53 < max(abs(objects)) < math.inf
    if are(numbers.Integral | np.bool_) or (is_long and all(n == int(n) for n in objects)):
        whole = np.array([int(item) for item in objects], object)
        return whole.astype(np.int64) if max(abs(whole)) < 2**63 else whole
    if are(numbers.Real | decimal.Decimal | np.bool_):
        return objects.astype(np.float64)
    if are(datetime.date | np.datetime64):
        return np.array([_in_utc(item) for item in objects], "datetime64[us]")
    return objects


def _in_utc(time: Any) -> Any:
    is_zoned = getattr(time, "tzinfo", None) is not None
    return time.astimezone(datetime.UTC).replace(tzinfo=None) if is_zoned else time


def _torch_friendly(array: np.ndarray) -> np.dtype:
    """Narrow integers wrap around, and torch takes an index of uint8 for a mask."""
    if array.dtype.kind in "iu":
        is_huge = array.dtype.kind == "u" and array.max(initial=0) >= 2**63
        return np.dtype(np.uint64 if is_huge else np.int64)
    return np.dtype(np.float64) if array.itemsize > 8 else array.dtype.newbyteorder("=")
