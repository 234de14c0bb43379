"""Finds out by trial in what form and type the summary takes data, and reads its statistics."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bdl._devices import finest_dtype
from bdl._reading import column_names, is_frame, loses_precision, read, row_labels, select_columns
from bdl._tensors import as_float
from bdl._vmap import trying
from bdl.abc._calls import Call, Function, ShapeError, refusal, shares_noise, watched
from bdl.abc._observed import Observed, plain_numbers
from bdl.abc._simulator import odd_size

_COUNTS = ("count", "proportion")  # what pandas names the result of value_counts


class _NotFiniteError(ValueError):
    """The summary works, but not on the observed values."""


def cast(data: Tensor, dtype: torch.dtype) -> Tensor:
    """`data` in `dtype`, unless that would cut fractions off or turn counts into booleans."""
    converted = data.to(dtype)
    is_safe = dtype.is_floating_point or dtype == data.dtype or (converted == data).all()
    return converted if is_safe else data


def data_types(observed: Tensor, simulated: Tensor) -> list[torch.dtype]:
    """The natural type for both, and then others, for a summary that cannot take that one."""
    usual = as_float(simulated[:0]).dtype
    is_coarse = loses_precision(observed, usual) or (
        not observed.is_floating_point() and (observed.to(usual).long() != observed).any()
    )
    exact = finest_dtype(observed.device) if is_coarse else usual
    if simulated.is_floating_point():
        natural = exact
    elif observed.is_floating_point():
        natural = observed.dtype
    else:
        natural = torch.bool if observed.dtype == simulated.dtype == torch.bool else torch.int64
    others = [
        dtype
        for dtype in (torch.int64, torch.bool)
        if cast(observed, dtype).dtype == dtype == cast(simulated, dtype).dtype
    ]
    return list(dict.fromkeys([natural, exact, usual, *others]))


class _Statistics:
    """Reads a summary's results, and matches any labels to those of the first result."""

    def __init__(self) -> None:
        self._first: Any = None

    def __call__(self, result: Any) -> Tensor | np.ndarray:
        if not isinstance(result, Tensor | np.ndarray | float):
            self._first = result if self._first is None else self._first
            result = self._aligned(result)
        numbers = plain_numbers(result)
        return read("the summary", result, missing="keep").values if numbers is None else numbers

    def _aligned(self, result: Any) -> Any:
        if isinstance(result, Mapping):
            if result.keys() != self._first.keys() and not isinstance(result, Counter):
                raise ShapeError(f"it gave the keys {list(result)}, not {list(self._first)}")
            values = [result[key] for key in self._first]
            return torch.stack(values, -1) if isinstance(values[0], Tensor) else values
        result = select_columns("the summary", result, column_names(self._first))
        rows, wanted = row_labels(result), row_labels(self._first)
        if rows is None or wanted is None or rows.equals(wanted):
            return result
        if not is_frame(result) and result.name in _COUNTS:
            return result.reindex(wanted, fill_value=0)
        if rows.name is None and rows.dtype.kind == "i":  # row numbers, as sorting leaves them
            return result
        if set(rows) != set(wanted):
            raise ShapeError(f"it gave the labels {list(rows)}, not {list(wanted)}")
        return result.loc[wanted]


@dataclasses.dataclass
class Summariser:
    call: Call
    dtype: torch.dtype
    target: Tensor  # the statistics of the observed data, [1, ...]


def _calls(summary: Function, observed: Observed) -> Iterator[Call]:
    tables_first = observed.table is not None and (observed.has_labels or observed.gets_frames)
    table = Call("one table", summary, _Statistics(), observed.tables)
    if tables_first:
        yield table
    if not observed.has_labels:
        yield Call("a batch", summary, _Statistics())
    yield Call("one NumPy array", summary, _Statistics(), observed.arrays)
    if observed.table is not None and not tables_first:
        yield table
    if observed.has_labels:
        yield Call("one list", summary, _Statistics(), lambda data: observed.arrays(data).tolist())


def _tried(call: Call, dtype: torch.dtype, data: Tensor, chunk: int) -> Summariser:
    """`data` are the observed set and then some simulated ones. It raises if the call is wrong."""
    call, data = dataclasses.replace(call, read=_Statistics()), cast(data, dtype)
    target, is_noisy, is_hidden = watched(call, data[:1])
    call.shape = target.shape[1:]
    if call.split is None:
        # More rows than any dimension has entries, or y[:10] would pass for a batch's summary.
        size = odd_size(min(max(data.shape[1:], default=0) + 1, chunk), data.shape[1:])
        call.strictly(data[:1].expand(size, *data.shape[1:]))
        if is_noisy:
            call.row_by_row = is_hidden or shares_noise(call, data[0], chunk)
        if not (is_noisy and data.is_cpu) and _mixes_rows(call, data, target):
            raise ShapeError("it gave statistics that depend on the other rows")
    if not target.numel() or not target.isfinite().all():
        raise _NotFiniteError
    return Summariser(call, dtype, target)


def _mixes_rows(call: Call, data: Tensor, target: Tensor) -> bool:
    """Whether a summary looks across the batch, as `y / y.sum()` does."""
    with trying():
        if not call.strictly(data[:1]).equal(target):
            return False  # it has noise, so there is no telling
        found, target = as_float(call.strictly(data)[:1]), as_float(target)
        return bool(((found - target).abs() > 1e-3 * target.abs().max() + 1e-5).any())
    return False


def summariser(
    summary: Function, observed: Observed, data: Tensor, dtypes: list[torch.dtype], chunk: int
) -> Summariser:
    """The first way to call `summary` that gives finite statistics of the observed data."""
    if not callable(summary):
        raise ValueError(f"summary must be a function, got {summary!r}")
    errors: dict[str, Exception] = {}
    working: list[Summariser] = []
    for call in _calls(summary, observed):
        for dtype in dtypes:
            try:
                working.append(_tried(call, dtype, data, chunk))
                break
            except _NotFiniteError as error:
                errors[call.manner] = error
            except Exception as error:
                errors.setdefault(call.manner, error)
        # Arrays are faster, but `y.mean()` means something else for a frame than for an array.
        if working and not (is_frame(observed.table) and call.split == observed.arrays):
            break
    if working:
        return working[0 if working[0].call.shape == working[-1].call.shape else -1]
    if not any(isinstance(error, _NotFiniteError) for error in errors.values()):
        raise refusal("summary", "statistics", errors)
    if observed.has_gaps:
        raise ValueError(
            "observed holds NaN or other missing values, and summary gives NaN for it: use a "
            "summary that skips them, such as nanmean, or remove them"
        )
    raise ValueError("the summary of observed holds NaN or infinity, or is empty: mend summary")
