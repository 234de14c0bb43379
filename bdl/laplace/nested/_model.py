"""A latent Gaussian model with sparse precision, at many hyperparameter values at once."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bdl.laplace.nested._families import Family
from bdl.laplace.nested._sparse import Pattern, SparseGaussian
from bdl.laplace.nested._terms import Term

_BATCH_CELLS = 2**18
_MAX_STEPS, _HALVINGS = 200, 60


class Settings(NamedTuple):
    """What the hyperparameters decide, with the batch last."""

    prior_weights: np.ndarray
    likelihood: list[np.ndarray]
    log_constant: np.ndarray  # the hyperprior, and the latent prior's normalising factor


class Modes(NamedTuple):
    x: np.ndarray
    log_density: np.ndarray  # with the latents integrated out; -inf where the search failed


class Model:
    def __init__(self, terms: Mapping[str, Term], family: Family) -> None:
        if not isinstance(terms, Mapping) or not terms:
            raise ValueError('terms must be a dict, such as {"beta": bdl.laplace.Fixed(x)}')
        for name, term in terms.items():
            if not isinstance(name, str) or "." in name or name == "noise":
                raise ValueError(
                    f"a term's name must be text with no dot, and not 'noise': {name!r}"
                )
            if not isinstance(term, Term):
                raise ValueError(f"{name!r} must be a Fixed, IID, AR1, RandomWalk or Besag term")
            if (rows := term._design.shape[0]) != len(family.y):
                raise ValueError(f"the term {name!r} has {rows} rows, but y has {len(family.y)}")
        self.terms, self.family = dict(terms), family
        ends = itertools.accumulate(term.size for term in terms.values())
        self.spans = {
            n: slice(e - t.size, e) for (n, t), e in zip(terms.items(), ends, strict=True)
        }
        self.design = sparse.hstack([term._design for term in terms.values()], "csr")
        self._prior = sparse.block_diag([sparse.vstack(t._parts) for t in terms.values()], "csr")
        self._part_sizes = [part.shape[0] for term in terms.values() for part in term._parts]
        self._pattern = Pattern(sparse.vstack([self.design, self._prior]))
        self._constraints, self._pins = [], []
        for name, term in terms.items():
            for members in term._constraints:
                self._constraints.append(members + self.spans[name].start)
                self._pins += [self._constraints[-1][len(members) // 2]] * term._intrinsic
        self._groups = [t._hypers(name, family.spread) for name, t in terms.items()]
        self._groups.append(list(family.hypers))
        self.hypers = [h for group in self._groups for h in group if h.prior is not None]
        self.size = self.design.shape[1]

    def batches(self, count: int) -> Iterator[slice]:
        size = max(1, _BATCH_CELLS // max(self._pattern.assembly.shape))
        return (slice(first, first + size) for first in range(0, count, size))

    def settings(self, free: np.ndarray) -> Settings:
        """For points [batch, hyperparameter] on the real line."""
        values, log_constant = {}, np.zeros(len(free))
        for hyper, column in zip(self.hypers, free.T, strict=True):
            values[hyper.name], log_prior = hyper.value_and_log_prior(column)
            log_constant += log_prior
        *groups, likelihood = (
            [np.full(len(free), h.fixed) if h.prior is None else values[h.name] for h in group]
            for group in self._groups
        )
        weights = []
        for term, group in zip(self.terms.values(), groups, strict=True):
            own, log_factor = term._prior_weights(self.family.size, *group)
            weights += [np.broadcast_to(weight, len(free)) for weight in own]
            log_constant += log_factor
        log_constant += (self.size - len(self._constraints)) * np.log(2 * np.pi) / 2
        return Settings(np.repeat(weights, self._part_sizes, 0), likelihood, log_constant)

    def _objective(self, x: np.ndarray, settings: Settings) -> np.ndarray:
        penalty = (settings.prior_weights * (self._prior @ x) ** 2).sum(0)
        return self.family.log_likelihood(self.design @ x, *settings.likelihood) - penalty / 2

    def expand(self, x: np.ndarray, settings: Settings) -> tuple[np.ndarray, SparseGaussian]:
        """The gradient of the log posterior at x, and the Gaussian with its curvature."""
        slope, curvature = self.family.derivatives(self.design @ x, *settings.likelihood)
        gradient = self.design.T @ slope - self._prior.T @ (
            settings.prior_weights * (self._prior @ x)
        )
        weights = np.concatenate([curvature, settings.prior_weights])
        stiffness = np.median(curvature[:: 1 + len(curvature) // 9], 0) + 1 / self.family.spread**2
        gaussian = SparseGaussian(self._pattern, weights, self._constraints, self._pins, stiffness)
        return gradient, gaussian

    def find_modes(
        self, start: np.ndarray, settings: Settings, tolerance: float = 1e-11, held: Any = None
    ) -> Modes:
        """Damped Newton steps. `held` marks, for each member, one node that keeps its value."""
        x = np.array(np.broadcast_to(start, (self.size, len(settings.log_constant))), order="C")
        value, previous = self._objective(x, settings), np.inf
        for _ in range(_MAX_STEPS):
            gradient, gaussian = self.expand(x, settings)
            if held is not None:
                gaussian.constrain(held)
            # What a constraint resists would only add rounding error.
            for members in self._constraints:
                gradient[members] -= gradient[members].mean(0)
            move = gaussian.solve(gradient)
            decrement = np.abs((gradient * move).sum(0))
            at_rounding_error = (decrement < 1e-6) & (decrement > previous / 2)
            if not (busy := (decrement > tolerance) & ~at_rounding_error).any():
                break
            size, previous = busy.astype(float), decrement
            move = np.nan_to_num(move)
            for _ in range(_HALVINGS):
                trial = self._objective(x + size * move, settings)
                slack = 1e-9 * (1 + np.abs(value))
                if not (worse := busy & ~(trial > value + 1e-4 * size * decrement - slack)).any():
                    break
                size[worse] /= 2
            x, value = x + size * move, trial
        log_density = value + settings.log_constant - gaussian.log_det / 2
        return Modes(x, np.where(busy | ~np.isfinite(log_density), -np.inf, log_density))

    def moments(self, x: np.ndarray, settings: Settings) -> tuple[np.ndarray, ...]:
        """The variances of the nodes and of the predictor, and the mean's distance from the mode.

        That distance is the first term of the expansion in the likelihood's third derivative.
        """
        gaussian = self.expand(x, settings)[1]
        nodes, rows = gaussian.variances(self.design)
        skew = self.family.third_derivative(self.design @ x) * rows
        return nodes, rows, gaussian.solve(self.design.T @ skew / 2)
