"""The shallow Bayesian network of Müller and Ríos Insua (1998)."""

from bdl.models.shallow._model import ShallowPrior
from bdl.models.shallow._net import ShallowNet

__all__ = ["ShallowNet", "ShallowPrior"]
