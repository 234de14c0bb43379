"""The result of INLA."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse

from bdl import _checks
from bdl._devices import moved
from bdl._seeds import derive_seed, resolve_seed
from bdl.draws import Draws, Summary
from bdl.laplace.nested._conditionals import Conditionals
from bdl.laplace.nested._marginal import Marginal

_QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
_MarginalSummary = Summary  # pickles of an INLA summary may name it


class InlaFit(Mapping[str, Marginal]):
    """A mapping from names to `Marginal`s, and `log_evidence`, which approximates log p(y).

    The names are those of the terms, and of the hyperparameters that have priors: `"<term>.sd"`,
    `"<term>.correlation"` and `"noise.sd"`. Tensors are on the device of `y`, in float64 if it has
    that type.
    """

    def __init__(
        self,
        marginals: dict[str, Marginal],
        conditionals: Conditionals,
        weights: np.ndarray,
        log_evidence: float,
        device: torch.device,
    ) -> None:
        self._marginals, self._conditionals, self._weights = marginals, conditionals, weights
        self._model, self._device, self.log_evidence = conditionals.model, device, log_evidence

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

    def summary(self) -> Summary:
        """Mean, sd and quantiles of every element. It prints as a table."""
        table = {
            name: {"mean": marginal.mean, "sd": marginal.sd}
            | {column: marginal.quantile(share) for column, share in _QUANTILES.items()}
            for name, marginal in self.items()
        }
        return Summary.from_columns(table)

    def _design(self, inputs: Mapping[str, Any]) -> Any:
        terms = self._model.terms
        given = {name: value for name, value in dict(inputs).items() if value is not None}
        if inputs.keys() != terms.keys() or not given:
            raise ValueError(
                f"inputs must have the keys {list(terms)}, with None for a term to leave out; got "
                f"{list(inputs)}"
            )
        blocks = {name: terms[name]._rows(value) for name, value in given.items()}
        if len(counts := {block.shape[0] for block in blocks.values()}) > 1:
            raise ValueError(f"the inputs must have the same number of rows, got {sorted(counts)}")
        empty = {name: sparse.csr_matrix((min(counts), term.size)) for name, term in terms.items()}
        return sparse.hstack(list((empty | blocks).values()), "csr")

    def predict(
        self, inputs: Mapping[str, Any] | None = None, *, scale: str = "response"
    ) -> Marginal:
        """The expected outcome for each row: the mean, the rate per exposure, or the probability.

        `inputs` maps each term's name to its new `x` or `index`, or to `None` to leave it out. The
        default is the rows that were fitted. `scale="link"` gives the linear predictor. Observation
        noise is not included.
        """
        _checks.choice("scale", scale, ("response", "link"))
        known, design = self._conditionals, self._model.design
        sds = known.predictor_sds
        if inputs is not None:
            design = self._design(inputs)
            sds = np.empty((len(self._weights), design.shape[0]))
            for point in range(len(sds)):
                gaussian = known.gaussian(point)
                for batch in self._model.batches(design.shape[0]):
                    rows = design[batch].T.toarray()
                    sds[point, batch] = np.sqrt((rows * gaussian.solve(rows)).sum(0).clip(1e-300))
        link = {"transform": self._model.family.inverse_link} if scale == "response" else {}
        means = np.ascontiguousarray((design @ known.means.T).T)
        return Marginal(self._weights, means, sds, self._device, None, **link)

    def sample(self, n: int, *, seed: int | None = None) -> Draws:
        """`n` joint draws, as one chain.

        The hyperparameters take the values of the integration points, and given those the latents
        are Gaussian.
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
        return Draws({name: moved(value[None], self._device) for name, value in values.items()})
