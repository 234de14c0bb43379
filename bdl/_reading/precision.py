"""Whether data survive rounding to a shorter type."""

import torch
from torch import Tensor

from bdl._devices import precise

_TOLERANCE = 1e-3  # of a column's spread
_MOST_ROWS = 2048  # of a long column, about so many are looked at


def loses_precision(values: Tensor, dtype: torch.dtype = torch.float32) -> bool:
    """Whether rounding to `dtype` moves some column by more than a thousandth of its spread.

    That happens to values that are far from zero and close together, such as Unix times. The rows
    are the first dimension, and NaN is ignored.
    """
    if values.dtype in (dtype, torch.bool) or not values.numel():
        return False
    values = torch.atleast_1d(values)
    if (values.abs() > torch.finfo(dtype).max).any():
        return True
    rows = values[:: len(values) // _MOST_ROWS | 1]
    exact = precise(rows).reshape(len(rows), -1)
    error, centre = (exact.to(dtype).double() - exact).abs(), exact.nanmedian(0).values
    deviation = (exact - centre).abs()
    # By means and by medians, since one far value would hide the rest from a mean.
    sizes = torch.stack([error.nanmean(0), error.nanmedian(0).values])
    spreads = torch.stack([deviation.nanmean(0), deviation.nanmedian(0).values])
    varies = spreads > 2**-50 * centre.abs()  # by more than float64's own rounding
    return bool(((sizes > _TOLERANCE * spreads) & varies).any())
