"""Draws of the truth and of data, from a prior and a simulator or from a Pyro model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl._nested import own_copy
from bdl._tensors import Tensors, as_tensor


@dataclass(frozen=True)
class Simulation:
    truth: Tensors
    data: Any
    log_likelihood: Callable[[Tensors], Tensor] | None
    needs: frozenset[str]  # the variables that the log-likelihood takes


def _sampled(value: Any) -> Any:
    return value.sample() if isinstance(value, Distribution) else value


def _as_truth(values: Mapping[str, Any]) -> Tensors:
    return {name: as_tensor(f"the prior's {name!r}", _sampled(v)) for name, v in values.items()}


class Simulated:
    """A prior and a simulator. A prior without names is that of `"theta"`, as in ABC."""

    def __init__(self, prior: Any, simulate: Callable[[Any], Any]) -> None:
        if not (isinstance(prior, Mapping | Distribution) or callable(prior)):
            raise ValueError(
                "prior must be a dict of distributions, one distribution, or a function that "
                f"returns a dict of values; got {type(prior).__name__}"
            )
        self._prior, self._simulate, self._is_named = prior, simulate, True

    def argument(self, values: Tensors) -> Any:
        """The values in the form that the user's functions take."""
        return values if self._is_named else values["theta"]

    def draw(self) -> Simulation:
        is_given = isinstance(self._prior, Mapping | Distribution)  # Pyro's are callable too
        drawn = self._prior if is_given else self._prior()
        if drawn is None:
            raise ValueError(
                "prior returned None. Return a dict of values; for a Pyro model, give the names "
                'of its observed sites in place of simulate, as in sbc(model, "y", fit)'
            )
        self._is_named = isinstance(drawn, Mapping)
        truth = _as_truth(drawn if self._is_named else {"theta": drawn})
        outcome = self._simulate(self.argument(own_copy(truth)))
        if (data := _sampled(outcome)) is None:
            raise ValueError("simulate returned None: return the data, or their distribution")

        def log_likelihood(values: Tensors) -> Tensor:
            return self._simulate(self.argument(values)).log_prob(data).sum()

        is_known = isinstance(outcome, Distribution)
        return Simulation(truth, data, log_likelihood if is_known else None, frozenset(truth))


class Traced:
    """A Pyro model that takes no arguments, and the names of the sites that are its data."""

    def __init__(self, model: Callable[[], Any], observed: Any) -> None:
        names = [observed] if isinstance(observed, str) else observed
        if not (isinstance(names, list | tuple) and names and callable(model)):
            raise ValueError(
                "simulate must be a function from the prior's values to data, or, if prior is a "
                "Pyro model, the name of its observed site or a list of such names"
            )
        self._model, self._observed = model, list(names)

    def argument(self, values: Tensors) -> Tensors:
        return values

    def _sites(self, model: Callable[[], Any]) -> dict[str, Any]:
        from pyro import poutine

        nodes = poutine.util.prune_subsample_sites(poutine.trace(model).get_trace()).nodes
        return {name: site for name, site in nodes.items() if site["type"] == "sample"}

    def _check(self, sites: dict[str, Any]) -> None:
        if missing := [name for name in self._observed if name not in sites]:
            raise ValueError(f"the model has no site {missing[0]!r}; its sites are {list(sites)}")
        for name, site in sites.items():
            if not site["infer"].get("was_observed") or site["infer"].get("_deterministic"):
                continue
            if name not in self._observed:
                raise ValueError(
                    f"the site {name!r} is observed too, so name it beside {self._observed}. A "
                    "pyro.factor cannot be simulated: write a prior and a simulator for that model"
                )
            if site["value"].numel() != site["infer"]["obs"].numel():
                raise ValueError(
                    f"the site {name!r} observes shape {list(site['infer']['obs'].shape)}, but "
                    f"simulates {list(site['value'].shape)}: put it in a pyro.plate"
                )
        if scaled := [name for name, site in sites.items() if _is_scaled(site)]:
            raise ValueError(
                f"the site {scaled[0]!r} is subsampled or scaled, so its simulated values are not "
                "what the fit assumes: give sbc the model without that"
            )

    def draw(self) -> Simulation:
        from pyro import poutine

        sites = self._sites(poutine.uncondition(self._model))
        self._check(sites)
        data = {name: sites.pop(name)["value"].detach() for name in self._observed}
        latent = frozenset(
            n for n, site in sites.items() if not site["infer"].get("_deterministic")
        )

        def log_likelihood(values: Tensors) -> Tensor:
            given = {name: values[name] for name in latent} | data
            found = self._sites(poutine.condition(self._model, given))
            return torch.stack([_log_prob(found[name]) for name in data]).sum()

        truth = {name: site["value"].detach() for name, site in sites.items()}
        return Simulation(truth, data, log_likelihood, latent)


def _log_prob(site: Mapping[str, Any]) -> Tensor:
    """Without the masked values: the fit does not see them, so they would favour the truth."""
    from pyro.distributions.util import scale_and_mask

    return scale_and_mask(site["fn"].log_prob(site["value"]), mask=site["mask"]).sum()


def _is_scaled(site: Mapping[str, Any]) -> bool:
    return bool((torch.as_tensor(site["scale"]) != 1).any())
