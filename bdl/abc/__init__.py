"""Approximate Bayesian computation, for models that can be simulated but have no likelihood.

Every method takes these:

- `prior`: a torch distribution of θ. If it has `labels`, they name the parameters.
- `simulate`: from θ [batch, ...] to data sets [batch, ...]. One that takes a single θ, as a NumPy
  array, also works; `batched` says which it is, and by default a small trial finds out.
- `observed`: one data set, as a tensor, an array, a list, or a pandas or Polars series or frame. It
  may hold labels and missing values.
- `summary`: from data sets to statistics, in either manner, or from one series or frame. The
  default is the data themselves.
- `scale`: what the statistics are divided by before the Euclidean distance is taken. `"auto"` is
  their spread under the prior if `summary` gives several, and otherwise 1.
- `chunk_size`: the most simulations in one call. The default holds about a million numbers.

The draws hold `"theta"`. Their `stats` hold each draw's `distance`, and the run's `epsilon` and
number of `simulations`, and their `info` holds the number of `failed_simulations`. `seed` also
fixes NumPy's and Python's global generators for the while.
"""

from bdl.abc._mcmc import mcmc
from bdl.abc._rejection import rejection
from bdl.abc._smc import smc

__all__ = ["mcmc", "rejection", "smc"]
