"""Estimators of log p(x), the log evidence of each example under a latent-variable model.

The model is a function `log_joint(z, x)`. It maps latents `[draws, n, d]` and examples `[n, ...]`
to log p(x, z), with the shape `[draws, n]`. Start with `importance`, and use `ais` to check it.
"""

from bdl.evidence._annealing import ais, ais_upper_bound
from bdl.evidence._estimate import Difference, Estimate
from bdl.evidence._importance import importance, published_not_a_bound
from bdl.evidence._proposal import fit_proposal

__all__ = [
    "Difference",
    "Estimate",
    "ais",
    "ais_upper_bound",
    "fit_proposal",
    "importance",
    "published_not_a_bound",
]
