"""The ways to state a likelihood."""

from bdl import _checks
from bdl._outputs import LikelihoodLike
from bdl.likelihoods._classes import Bernoulli, Categorical
from bdl.likelihoods._likelihood import FromFunction, Likelihood
from bdl.likelihoods._values import Gaussian, Heteroscedastic, Poisson

_NAMED = {
    kind.__name__.lower(): kind
    for kind in (Categorical, Bernoulli, Gaussian, Heteroscedastic, Poisson)
}


def resolve(likelihood: LikelihoodLike) -> Likelihood:
    """Turn any way of stating a likelihood into a `Likelihood`.

    Args:
        likelihood: A name, a function from an output to a distribution, or a `Likelihood`, which is
            returned as it is. The names are `"categorical"`, `"bernoulli"`, `"gaussian"`,
            `"heteroscedastic"` and `"poisson"`.
    """
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, str):
        return _NAMED[_checks.choice("likelihood", likelihood, tuple(_NAMED))]()
    if likelihood in _NAMED.values():
        raise TypeError(f"likelihood is a class: build it, as in {likelihood.__name__}()")
    if not callable(likelihood):
        raise TypeError(
            "likelihood must be a name, a bdl.likelihoods object or a function from the output to "
            f"a distribution, got {likelihood!r}"
        )
    return FromFunction(likelihood)
