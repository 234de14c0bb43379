"""Variational inference, which fits a simple distribution, the guide, to a posterior.

For a `Target`, start with `advi`. Use `bbvi` if the density has no gradient, and `vis` to improve a
Gaussian guide with gradient steps. For the weights of a network, use `MeanField`.
"""

from bdl.vi._advi import advi
from bdl.vi._bbvi import bbvi
from bdl.vi._fit import Fit
from bdl.vi._meanfield import MeanField
from bdl.vi._refinement import Refined, Refinement
from bdl.vi._svi import ConjugateModel, NaturalFit, svi
from bdl.vi._vis import vis

__all__ = [
    "ConjugateModel",
    "Fit",
    "MeanField",
    "NaturalFit",
    "Refined",
    "Refinement",
    "advi",
    "bbvi",
    "svi",
    "vis",
]
