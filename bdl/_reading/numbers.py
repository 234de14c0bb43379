"""From any container to a tensor of real numbers."""

import dataclasses
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from bdl._devices import precise
from bdl._reading.alignment import align
from bdl._reading.columns import read_column
from bdl._reading.frames import (
    column_names,
    is_frame,
    is_pandas,
    is_plain,
    place,
    row_labels,
    split_frame,
)


@dataclasses.dataclass(frozen=True)
class Numbers:
    values: Tensor  # with NaN in its gaps, if they were kept
    rows: Any  # a pandas index, or None
    columns: tuple[Any, ...] | None
    is_typed: bool  # false for Python's own numbers, whose float64 was nobody's choice

    @property
    def missing(self) -> Tensor:
        return self.values.isnan()


def read(
    name: str,
    value: Any,
    dtype: torch.dtype | None = None,
    *,
    missing: Literal["refuse", "keep"] = "refuse",
) -> Numbers:
    """`value` as real numbers. Infinity is always refused.

    A tensor keeps its device, unless it is asked for in float64 and the device has none. Gaps that
    are kept need floats, so integers and booleans that have any come as float64.
    """
    first = value[0] if isinstance(value, list | tuple) and value else value
    if first is not value and is_pandas(first):
        value = list(align({f"{name}[{i}]": row for i, row in enumerate(value)}).values())
    if isinstance(first, Tensor):
        tensor = _of_tensors(name, value)
    else:
        array = (
            _of_frame(name, value)
            if is_frame(value) and not is_plain(value)
            else _of_column(name, value)
        )
        # A copy: torch refuses reversed views, and warns of read-only ones.
        tensor = torch.from_numpy(np.array(array, np.float64 if array.dtype == np.uint64 else None))
    is_typed = is_frame(first) or hasattr(first, "__array__")
    if dtype is not None and not dtype.is_floating_point:
        _check_finite(name, value, tensor, "refuse")
    if dtype is not None:
        tensor = precise(tensor) if dtype is torch.float64 else tensor.to(dtype)
    _check_finite(name, value, tensor, missing)
    # Arrays and lists go to torch's default device.
    tensor = torch.as_tensor(tensor)
    return Numbers(tensor, row_labels(value), column_names(value), is_typed)


def _of_tensors(name: str, value: Any) -> Tensor:
    try:
        if not isinstance(value, Tensor):
            value = torch.stack([torch.as_tensor(item) for item in value])
        if value.is_complex():
            raise TypeError("they are complex")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error})") from None
    return value.detach()


def _of_column(name: str, value: Any) -> np.ndarray:
    return read_column(name, value).numbers(name)


def _of_frame(name: str, frame: Any) -> np.ndarray:
    columns = [_of_column(f"column {key!r} of {name}", part) for key, part in split_frame(frame)]
    return np.column_stack(columns) if columns else np.empty((len(frame), 0))


def _check_finite(name: str, given: Any, tensor: Tensor, missing: str) -> None:
    # The sum is the quick test; only overflow or a bad value makes it fail.
    if tensor.sum().isfinite():
        return
    is_bad = tensor.isinf() if missing == "keep" else ~tensor.isfinite()
    if is_bad.any():
        index = is_bad.nonzero()[0].tolist()
        what = "a missing value" if tensor[tuple(index)].isnan() else f"infinite in {tensor.dtype}"
        raise ValueError(
            f"{name} holds NaN or infinity{place(given, index)}, which is {what}: remove or impute "
            "such values"
        )
