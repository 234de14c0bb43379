"""Whether data survive rounding to a shorter type."""

import torch
from torch import Tensor

from bdl._devices import precise

_TOLERANCE = 1e-3  # of a column's spread


def loses_precision(values: Tensor, dtype: torch.dtype = torch.float32) -> bool:
    """Whether rounding to `dtype` moves some column by more than a thousandth of its spread.

    That happens to values that are far from zero and close together, such as Unix times. The rows
    are the first dimension, and NaN is ignored.
    """
    if values.dtype in (dtype, torch.bool) or not values.numel():
        return False
    exact = precise(values).reshape(len(values) if values.ndim else 1, -1)
    error = (exact.to(dtype).double() - exact).abs()
    if error.isinf().any():
        return True
    deviation = (exact - exact.nanmedian(0).values).abs()
    # By means and by medians, since one far value would hide the rest from a mean.
    sizes = torch.stack([error.nanmean(0), error.nanmedian(0).values])
    spreads = torch.stack([deviation.nanmean(0), deviation.nanmedian(0).values])
    return bool(((sizes > _TOLERANCE * spreads) & (spreads > 0)).any())
