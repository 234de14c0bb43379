"""Variational inference."""

from bdl.vi._advi import advi
from bdl.vi._bbvi import bbvi
from bdl.vi._fit import Fit
from bdl.vi._meanfield import MeanField
from bdl.vi._svi import ConjugateModel, NaturalFit, svi

__all__ = ["ConjugateModel", "Fit", "MeanField", "NaturalFit", "advi", "bbvi", "svi"]
