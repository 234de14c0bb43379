"""A latent Gaussian model with sparse precision, at many hyperparameter values at once."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bdl.laplace.nested._families import Family
from bdl.laplace.nested._sparse import Pattern, SparseGaussian
from bdl.laplace.nested._terms import Term

_BATCH_CELLS = 2**18
_MAX_STEPS, _HALVINGS = 200, 60
_STRAGGLERS = 0.2  # when less than this share of a batch is still searching, it goes on alone


class Settings(NamedTuple):
    """What the hyperparameters decide, with the batch last."""

    prior_weights: np.ndarray
    likelihood: list[np.ndarray]
    log_constant: np.ndarray  # the hyperprior, and the latent prior's normalising factor

    def only(self, members: np.ndarray) -> "Settings":
        likelihood = [values[members] for values in self.likelihood]
        return Settings(self.prior_weights[:, members], likelihood, self.log_constant[members])


class Modes(NamedTuple):
    x: np.ndarray
    log_density: np.ndarray  # with the latents integrated out; -inf where the search failed


class Model:
    # A pickled model may lack these.
    observed: np.ndarray | slice = slice(None)  # the rows with a y, which are the family's rows
    row_labels: tuple[Any, ...] | None = None

    def __init__(
        self,
        terms: dict[str, Term],
        designs: list[sparse.csr_matrix],
        family: Family,
        observed: np.ndarray,
        row_labels: tuple[Any, ...] | None,
    ) -> None:
        self.terms, self.family, self.row_labels = terms, family, row_labels
        if len(observed) < designs[0].shape[0]:
            self.observed = observed
        ends = itertools.accumulate(term.size for term in terms.values())
        self.spans = {
            n: slice(e - t.size, e) for (n, t), e in zip(terms.items(), ends, strict=True)
        }
        self.design = sparse.hstack(designs, "csr")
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

    @functools.cached_property
    def _fitted(self) -> sparse.csr_matrix:
        """The design's observed rows."""
        return self.design if isinstance(self.observed, slice) else self.design[self.observed]

    @property
    def cells(self) -> int:
        """About how many numbers one value of the hyperparameters takes."""
        return max(self._pattern.assembly.shape)

    def starts(self) -> list[np.ndarray]:
        """Where to look for the hyperparameters' mode.

        A wiggle in the data may be signal or noise, so a walk or a map also starts out smooth.
        """
        start = np.array([hyper.start for hyper in self.hypers])
        smooth = [f"{name}.sd" for name, term in self.terms.items() if term._intrinsic]
        lowered = np.array([hyper.name in smooth for hyper in self.hypers])
        return [start, start - 6 * lowered] if lowered.any() else [start]

    def natural(self, free: np.ndarray) -> np.ndarray:
        """Points [batch, hyperparameter] on the real line, as sds and correlations."""
        return np.stack([h.value(x) for h, x in zip(self.hypers, free.T, strict=True)], 1)

    def batches(self, count: int) -> Iterator[slice]:
        size = max(1, _BATCH_CELLS // self.cells)
        return (slice(first, first + size) for first in range(0, count, size))

    def values(self, free: np.ndarray) -> list[list[np.ndarray]]:
        """All the hyperparameters, fixed or not: those of each term, and then the likelihood's."""
        found = {h.name: h.value(column) for h, column in zip(self.hypers, free.T, strict=True)}
        return [
            [np.full(len(free), h.fixed) if h.prior is None else found[h.name] for h in group]
            for group in self._groups
        ]

    def settings(self, free: np.ndarray) -> Settings:
        """For points [batch, hyperparameter] on the real line."""
        log_constant = np.zeros(len(free))
        for hyper, column in zip(self.hypers, free.T, strict=True):
            log_constant += hyper.log_prior(column)
        *groups, likelihood = self.values(free)
        weights = []
        for term, group in zip(self.terms.values(), groups, strict=True):
            own, log_factor = term._prior_weights(self.family.size, *group)
            weights += [np.broadcast_to(weight, len(free)) for weight in own]
            log_constant += log_factor
        log_constant += (self.size - len(self._constraints)) * np.log(2 * np.pi) / 2
        return Settings(np.repeat(weights, self._part_sizes, 0), likelihood, log_constant)

    def _objective(self, x: np.ndarray, settings: Settings) -> np.ndarray:
        penalty = (settings.prior_weights * (self._prior @ x) ** 2).sum(0)
        return self.family.log_likelihood(self._fitted @ x, *settings.likelihood) - penalty / 2

    def expand(self, x: np.ndarray, settings: Settings) -> tuple[np.ndarray, SparseGaussian]:
        """The gradient of the log posterior at x, and the Gaussian with its curvature."""
        slope, curvature = self.family.derivatives(self._fitted @ x, *settings.likelihood)
        gradient = self._fitted.T @ slope - self._prior.T @ (
            settings.prior_weights * (self._prior @ x)
        )
        weights = np.concatenate(
            [np.zeros((self.design.shape[0], x.shape[1])), settings.prior_weights]
        )
        weights[: self.design.shape[0]][self.observed] = curvature
        stiffness = np.median(curvature[:: 1 + len(curvature) // 9], 0) + 1 / self.family.spread**2
        gaussian = SparseGaussian(self._pattern, weights, self._constraints, self._pins, stiffness)
        return gradient, gaussian

    def find_modes(
        self,
        start: np.ndarray,
        settings: Settings,
        tolerance: float = 1e-11,
        held: np.ndarray | None = None,
        steps: int = _MAX_STEPS,
    ) -> Modes:
        """Damped Newton steps. `held` marks, for each member, one node that keeps its value."""
        x = np.array(np.broadcast_to(start, (self.size, len(settings.log_constant))), order="C")
        value, previous = self._objective(x, settings), np.inf
        for _ in range(steps):
            gradient, gaussian = self.expand(x, settings)
            if held is not None:
                gaussian.constrain(held)
            # What a constraint resists would only add rounding error.
            for members in self._constraints:
                gradient[members] -= gradient[members].mean(0)
            move = gaussian.solve(gradient)
            decrement = np.abs((gradient * move).sum(0))
            at_rounding_error = (decrement < 1e-6) & (decrement > previous / 2)
            if (busy := (decrement > tolerance) & ~at_rounding_error).mean() < _STRAGGLERS:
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
        log_density[busy | ~np.isfinite(log_density)] = -np.inf
        if 0 < busy.mean() < _STRAGGLERS:
            own = None if held is None else held[:, busy]
            found = self.find_modes(x[:, busy], settings.only(busy), tolerance, own, steps // 2)
            x[:, busy], log_density[busy] = found
        return Modes(x, log_density)

    def next_term(self, x: np.ndarray, settings: Settings, generator: np.random.Generator) -> float:
        """What the next order of Laplace's method adds to log p(y | φ), for a batch of one.

        The expansion is that of Shun and McCullagh (1995). Its sum over all pairs of rows is
        estimated from random draws.
        """
        gaussian, eta = self.expand(x, settings)[1], self._fitted @ x
        variances, third = (
            gaussian.variances(self.design)[1][self.observed],
            self.family.third_derivative(eta),
        )
        count = int(np.clip(_BATCH_CELLS // 4 // self.cells, 1, 64))
        first, second = (self._fitted @ gaussian.sample(count, generator) for _ in range(2))

        def through_covariance(rows: np.ndarray) -> float:
            pull = self._fitted.T @ (third * rows)
            return (pull * gaussian.solve(pull)).sum(0).mean()

        own = (self.family.fourth_derivative(eta) * variances**2).sum()
        return (own + through_covariance(variances)) / 8 + through_covariance(first * second) / 12

    def moments(self, x: np.ndarray, settings: Settings) -> tuple[np.ndarray, ...]:
        """The variances of the nodes and of the predictor, and the mean's distance from the mode.

        That distance is the first term of the expansion in the likelihood's third derivative.
        """
        gaussian = self.expand(x, settings)[1]
        nodes, rows = gaussian.variances(self.design)
        skew = self.family.third_derivative(self._fitted @ x) * rows[self.observed]
        return nodes, rows, gaussian.solve(self._fitted.T @ skew / 2)
