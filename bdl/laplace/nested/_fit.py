"""The result of INLA."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.special import logsumexp
from torch.distributions import identity_transform

from bdl import _checks
from bdl._devices import moved
from bdl._labels import Labels
from bdl._reading import row_labels
from bdl._seeds import derive_seed, resolve_seed
from bdl.draws import Draws, Summary
from bdl.laplace.nested._conditionals import Conditionals
from bdl.laplace.nested._data import in_one_order
from bdl.laplace.nested._design import Design
from bdl.laplace.nested._marginal import Marginal

_QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_MarginalSummary = Summary  # pickles of an INLA summary may name it


class InlaFit(Mapping[str, Marginal]):
    """The result of `inla`. It maps each name to its posterior, a `Marginal`.

    The names are those of the terms, and those of the hyperparameters that have priors:
    `"<term>.sd"`, `"<term>.correlation"` and `"noise.sd"`. Its tensors are on the device of `y`,
    and are float64 if that device supports it.

    Attributes:
        log_evidence: An estimate of log p(y), with which to compare models.
        integration: How the hyperparameters were integrated out in the end: `"grid"`, `"ccd"`,
            `"interpolation"` or `"sampling"`.
        integration_error: An estimate of that step's largest error, in posterior sds.
    """

    # A pickled fit may lack these.
    integration: str | None = None
    integration_error: float | None = None

    def __init__(
        self,
        marginals: dict[str, Marginal],
        conditionals: Conditionals,
        weights: np.ndarray,
        design: Design,
        device: torch.device,
    ) -> None:
        self._marginals, self._conditionals, self._weights = marginals, conditionals, weights
        self._model, self._device = conditionals.model, device
        self.log_evidence = float(logsumexp(design.log_weights))
        self.integration, self.integration_error = design.method, design.error

    def __getitem__(self, name: str) -> Marginal:
        if name not in self._marginals:
            raise KeyError(f"there is no {name!r}; this fit holds {list(self._marginals)}")
        return self._marginals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._marginals)

    def __len__(self) -> int:
        return len(self._marginals)

    def __repr__(self) -> str:
        return f"InlaFit(log_evidence={self.log_evidence:.2f}: {', '.join(self)})"

    def _labels(self) -> Labels:
        return {name: [own.labels] for name, own in self.items() if own.labels}

    def summary(self) -> Summary:
        """Mean, sd and quantiles of every element. It prints as a table."""
        table = {
            name: {"mean": marginal.mean, "sd": marginal.sd}
            | {column: marginal.quantile(share) for column, share in _QUANTILES.items()}
            for name, marginal in self.items()
        }
        return Summary.from_columns(table, labels=self._labels())

    def _read(self, inputs: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], Any]:
        """The given terms' inputs as numbers, and their row labels."""
        terms, inputs = self._model.terms, dict(inputs)
        given = {name: value for name, value in inputs.items() if value is not None}
        if inputs.keys() != terms.keys() or not given:
            raise ValueError(
                f"inputs must have the keys {list(terms)}, with None for a term to leave out; got "
                f"{list(inputs)}"
            )
        parts = {}
        for name, value in given.items():
            title = f"inputs[{name!r}]"
            parts[title] = terms[name]._read(title, value), row_labels(value)
        if len(counts := {len(numbers) for numbers, _ in parts.values()}) > 1:
            raise ValueError(f"the inputs must have the same number of rows, got {sorted(counts)}")
        ordered, labels = in_one_order(parts)
        return dict(zip(given, ordered, strict=True)), labels

    def _predictor(
        self, inputs: dict[str, np.ndarray], point: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of new rows, at one integration point."""
        model, known = self._model, self._conditionals
        count = len(next(iter(inputs.values())))
        blocks, variances = [], np.zeros(count)
        values = model.values(known.points[point : point + 1])
        for (name, term), own in zip(model.terms.items(), values, strict=False):
            left_out = sparse.csr_matrix((count, term.size)), 0
            block, variance = term._rows(inputs[name], *own) if name in inputs else left_out
            blocks.append(block)
            variances += variance
        design, gaussian = sparse.hstack(blocks, "csr"), known.gaussian(point)
        for batch in model.batches(count):
            rows = design[batch].T.toarray()
            variances[batch] += (rows * gaussian.solve(rows)).sum(0)
        return design @ known.means[point], np.sqrt(variances.clip(1e-300))

    def predict(
        self, inputs: Mapping[str, Any] | None = None, *, scale: str = "response"
    ) -> Marginal:
        """The posterior of each row's expected outcome, without the noise of an observation.

        A level that an `IID` term has not seen is a new group, and a level past the end of a series
        is forecast. The result's `labels` are pandas' row labels, if there are any.

        Args:
            inputs: For each term's name, its new `x` or `index`, or `None` to leave the term out.
                The default is the rows that were fitted.
            scale: `"response"` gives the mean, the rate per unit of exposure, or the probability.
                `"link"` gives the linear predictor.
        """
        _checks.choice("scale", scale, ("response", "link"))
        known, model = self._conditionals, self._model
        if inputs is None:
            means = np.ascontiguousarray((model.design @ known.means.T).T)
            sds, labels = known.predictor_sds, model.row_labels
        else:
            numbers, labels = self._read(inputs)
            found = [self._predictor(numbers, point) for point in range(len(self._weights))]
            means, sds = np.stack(found, 1)
        link = model.family.inverse_link if scale == "response" else identity_transform
        return Marginal(self._weights, means, sds, self._device, None, link, labels=labels)

    def sample(self, n: int, *, seed: int | None = None) -> Draws:
        """Joint draws of all the terms and hyperparameters, as one chain.

        The hyperparameters take only the values at which they were integrated. Given those, the
        latents are Gaussian.

        Args:
            n: The number of draws.
            seed: Fixes the draws.
        """
        n, known = _checks.integer("n", n, 1), self._conditionals
        generator = np.random.default_rng(derive_seed(resolve_seed(seed), "inla"))
        chosen = generator.choice(len(self._weights), n, p=self._weights)
        latents = np.empty((n, self._model.size))
        for point in np.unique(chosen):
            rows = np.flatnonzero(chosen == point)
            latents[rows] = (
                known.gaussian(point).sample(len(rows), generator).T + known.means[point]
            )
        values = {
            hyper.name: hyper.transform(torch.from_numpy(known.points[chosen, index]))
            for index, hyper in enumerate(self._model.hypers)
        }
        values |= {name: torch.from_numpy(latents[:, s]) for name, s in self._model.spans.items()}
        values = {name: moved(value[None], self._device) for name, value in values.items()}
        return Draws(values, labels=self._labels())
