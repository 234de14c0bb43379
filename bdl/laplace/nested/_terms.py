"""The terms of an INLA model's linear predictor.

Each prior precision is Σ cⱼ·DⱼᵀDⱼ, with constant sparse Dⱼ and numbers cⱼ that depend on the
hyperparameters.
"""

import copy
import dataclasses
import math
import warnings
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bdl import _checks
from bdl._reading import Design, Levels, is_frame, row_labels, split_frame
from bdl.laplace.nested import _levels
from bdl.laplace.nested._hyper import Hyper, Setting, standard_deviation
from bdl.laplace.nested._line import Line
from bdl.laplace.nested._sparse import Pattern, SparseGaussian

Numbers = np.ndarray | float
_TermLevels = _levels.Codes | _levels.Names | Line

_LOG_TWO_PI = math.log(2 * math.pi)
_MAX_COMPONENTS = 100


class Term:
    size: int
    _design: sparse.csr_matrix  # [row, node]
    _parts: list[sparse.spmatrix]  # the Dⱼ
    _constraints: list[np.ndarray]  # groups of nodes that sum to zero
    _intrinsic = False
    _row_labels: Any = None  # a pandas index

    @property
    def _labels(self) -> tuple[Any, ...] | None:
        """Of the nodes, unless they are just numbered."""
        raise NotImplementedError

    def _read(self, name: str, value: Any) -> np.ndarray:
        """Inputs as numbers, [row, ...]."""
        raise NotImplementedError

    def _rows(self, inputs: np.ndarray, *values: np.ndarray) -> tuple[sparse.csr_matrix, Numbers]:
        """The design matrix at one value of the hyperparameters, and the variance that the rows
        have apart from the nodes."""
        raise NotImplementedError

    def _hypers(self, name: str, scale: float) -> list[Hyper]:
        return []

    def _prior_weights(self, scale: float, *values: np.ndarray) -> tuple[list[Numbers], Numbers]:
        """The cⱼ, and the log of the prior's normalising factor."""
        raise NotImplementedError


class Fixed(Term):
    """A term of `inla` with one coefficient for each column of `x`.

    No intercept is added, so give a column of ones if you want one.

    Args:
        x: The covariates, `[n, p]` or `[n]`. A data frame's columns name the coefficients. A column
            of text or categories becomes an indicator for each level but the first. If the model
            has no intercept, the first such column keeps all its levels.
        prior_std: The sd of each coefficient's normal prior, whose mean is 0. The default is 100.
            Under a Gaussian likelihood, that is multiplied by the root mean square of `y`.

    Example:
        ```python
        import bdl

        x = [[1, 0.0], [1, 1.0], [1, 2.0], [1, 3.0]]  # an intercept and a dose
        fit = bdl.laplace.inla([1.1, 2.9, 5.2, 6.8], {"beta": bdl.laplace.Fixed(x)}, noise_sd=0.2)
        print(fit["beta"].mean, fit["beta"].sd)
        ```
    """

    _columns = Design()

    def __init__(self, x: Any, *, prior_std: float | None = None) -> None:
        self._prior_std = None if prior_std is None else _checks.positive("prior_std", prior_std)
        self._columns, self._row_labels, self.size = Design.of("x", x), row_labels(x), 0
        self._set_design(sparse.csr_matrix(self._read("x", x)))

    def _set_design(self, design: sparse.csr_matrix) -> None:
        self._design, self.size = design, design.shape[1]
        self._parts, self._constraints = [sparse.eye(self.size)], []

    @property
    def _labels(self) -> tuple[Any, ...] | None:
        names = self._columns.names
        return names if names and len(set(names)) == len(names) else None

    def _read(self, name: str, value: Any) -> np.ndarray:
        x = self._columns.matrix(name, value, torch.float64).cpu().numpy()
        x = x[:, None] if x.ndim == 1 else x
        if x.ndim != 2 or not 0 < x.shape[1] == (self.size or x.shape[1]):
            raise ValueError(f"{name} must have shape [n, {self.size or 'p'}], got {list(x.shape)}")
        return x

    def _rows(self, inputs: np.ndarray, *values: np.ndarray) -> tuple[sparse.csr_matrix, Numbers]:
        return sparse.csr_matrix(inputs), 0

    def _has_constant(self) -> bool:
        lowest, highest = self._design.min(0).toarray(), self._design.max(0).toarray()
        return bool(((lowest == highest) & (lowest != 0)).any())

    def _full_factor(self) -> int | None:
        """The place of the column whose every level has an indicator. It is the first factor."""
        factors = self._columns.factors.items()
        return next((place for place, (own, first) in factors if not first and len(own) > 1), None)

    def _with_contrasts(self, place: int) -> Self:
        term, factors = copy.copy(self), self._columns.factors
        factors = factors | {place: (factors[place][0], 1)}
        term._columns = dataclasses.replace(self._columns, factors=factors)
        term._set_design(self._design[:, np.arange(self.size) != place])
        return term

    def _prior_weights(self, scale: float, *values: np.ndarray) -> tuple[list[Numbers], Numbers]:
        std = self._prior_std or 100 * scale
        return [std**-2], -self.size * (math.log(std) + _LOG_TWO_PI / 2)


def with_one_intercept(terms: dict[str, Term]) -> dict[str, Term]:
    """Indicators for all the levels of a column stand in for an intercept, so allow that once."""
    fixed = {name: term for name, term in terms.items() if isinstance(term, Fixed)}
    full = [(n, place) for n, term in fixed.items() if (place := term._full_factor()) is not None]
    spare = full if any(term._has_constant() for term in fixed.values()) else full[1:]
    return terms | {name: fixed[name]._with_contrasts(place) for name, place in spare}


def _one_column(name: str, value: Any) -> Any:
    if is_frame(value) and len(columns := split_frame(value)) == 1:
        return columns[0][1]
    if len(shape := np.shape(value)) != 1:
        raise ValueError(f"{name} must have one entry a row, got shape {list(shape)}")
    return value


class _Indexed(Term):
    """One node for each level; row i of the data gets the node of `index[i]`."""

    _rank: int
    _log_det = 0.0  # the sum of the logs of the non-zero eigenvalues at sd = 1
    _levels: Any = None  # a pickled term may lack them

    def __init__(
        self, index: Any, levels: _TermLevels, size: int | None, sd: Setting, sum_to_zero: bool
    ) -> None:
        self._levels, self._row_labels, self._sd = levels, row_labels(index), sd
        self.size = _checks.integer("the number of levels", levels.size, 2 if sum_to_zero else 1)
        nodes = self._read("index", index)
        self._design = self._picking(nodes)
        # Levels outside the data keep their places, but only a given size makes them count.
        is_whole = size or nodes.min() == nodes.max()
        self._counted = (
            np.arange(self.size) if is_whole else np.arange(nodes.min(), nodes.max() + 1)
        )
        self._constraints = [self._counted] if sum_to_zero else []

    @property
    def _labels(self) -> tuple[Any, ...] | None:
        return self._levels and self._levels.labels

    def _read(self, name: str, value: Any) -> np.ndarray:
        return (self._levels or _levels.Codes(self.size)).nodes(name, _one_column(name, value))

    def _picking(self, nodes: np.ndarray, factors: Numbers = 1.0) -> sparse.csr_matrix:
        """Row i takes node `nodes[i]`, or the last node if there is no such, times a factor."""
        parts = (
            factors * np.ones(len(nodes)),
            nodes.clip(max=self.size - 1),
            np.arange(len(nodes) + 1),
        )
        return sparse.csr_matrix(parts, (len(nodes), self.size))

    def _steps_ahead(self, nodes: np.ndarray) -> np.ndarray:
        return (nodes - (self.size - 1.0)).clip(0)

    def _rows(self, inputs: np.ndarray, *values: np.ndarray) -> tuple[sparse.csr_matrix, Numbers]:
        is_new = inputs >= self.size
        return self._picking(inputs, ~is_new), is_new * values[0] ** 2

    def _hypers(self, name: str, scale: float) -> list[Hyper]:
        return [standard_deviation(f"{name}.sd", self._sd, scale)]

    def _prior_weights(self, scale: float, *values: np.ndarray) -> tuple[list[Numbers], Numbers]:
        (sd,) = values
        return [sd**-2], self._log_det / 2 - self._rank * (np.log(sd) + _LOG_TWO_PI / 2)


def _differences(size: int, order: int) -> sparse.spmatrix:
    stencil = [-1.0, 1.0] if order == 1 else [1.0, -2.0, 1.0]
    return sparse.diags(stencil, range(order + 1), (size - order, size))


class IID(_Indexed):
    """A term of `inla` with an independent effect, N(0, sd²), for each group.

    Args:
        index: The group of each row, as text, categories or numbers such as IDs. Whole numbers that
            start at or near 0 are positions, so that effect k is that of group k.
        size: The number of positions, if there are more than `index` shows.
        sd: The sd of an effect, as a number or as a torch distribution for its prior. The default
            is an exponential prior with mean 1. Under a Gaussian likelihood, its mean is the sd of
            `y`.
        sum_to_zero: Whether the effects must add up to zero.

    Example:
        ```python
        import bdl

        terms = {"school": bdl.laplace.IID(["a", "a", "b", "b", "c", "c"])}
        fit = bdl.laplace.inla([1.2, 0.8, -0.9, -1.3, 0.1, 0.3], terms, noise_sd=0.3)
        print(fit["school"]["a"].mean, fit["school.sd"].mean)
        ```
    """

    def __init__(
        self, index: Any, *, size: int | None = None, sd: Setting = None, sum_to_zero: bool = False
    ) -> None:
        levels = _levels.groups("index", _one_column("index", index), size, is_complete=False)
        super().__init__(index, levels, size, sd, sum_to_zero)
        self._parts, self._rank = [sparse.eye(self.size)], self.size - bool(sum_to_zero)


class AR1(_Indexed):
    """A term of `inla` for a stationary series, which keeps returning towards zero.

    Args:
        index: The time of each row, as for `RandomWalk`.
        size: The number of steps in the series, if there are more than `index` shows.
        sd: The sd of an effect, as a number or a prior. The default is that of `IID`.
        correlation: The correlation between neighbouring steps, as a number or a prior. The default
            is a uniform prior on (-1, 1).
        sum_to_zero: Whether the effects must add up to zero.

    Example:
        ```python
        import bdl

        terms = {"day": bdl.laplace.AR1([0, 1, 2, 3, 4, 5], correlation=0.8)}
        fit = bdl.laplace.inla([0.2, 0.9, 1.1, 0.4, -0.5, -0.8], terms, noise_sd=0.3)
        print(fit.predict({"day": [6, 7]}).mean)
        ```
    """

    def __init__(
        self,
        index: Any,
        *,
        size: int | None = None,
        sd: Setting = None,
        correlation: Setting = None,
        sum_to_zero: bool = False,
    ) -> None:
        levels = _levels.steps("index", _one_column("index", index), size)
        super().__init__(index, levels, size, sd, sum_to_zero)
        _checks.integer("the number of levels", self.size, 2)
        self._correlation, identity = correlation, sparse.eye(self.size, format="csr")
        self._parts = [_differences(self.size, 1), identity, identity[[0, self.size - 1]]]

    def _hypers(self, name: str, scale: float) -> list[Hyper]:
        one = torch.ones((), dtype=torch.float64, device="cpu")
        prior = self._correlation
        prior = torch.distributions.Uniform(-one, one) if prior is None else prior
        return [*super()._hypers(name, scale), Hyper(f"{name}.correlation", prior, -1, 1, 0.5)]

    def _prior_weights(self, scale: float, *values: np.ndarray) -> tuple[list[Numbers], Numbers]:
        (sd, rho), size = values, self.size
        remainder = (1 - rho) * (1 + rho)
        log_factor = -size * (np.log(sd) + _LOG_TWO_PI / 2) - (size - 1) * np.log(remainder) / 2
        if self._constraints:  # divide by the density of the sum at zero
            lags = np.arange(1, count := len(self._constraints[0]))
            variance = sd**2 * (1 + 2 * (1 - lags / count) @ rho ** lags[:, None])
            log_factor = log_factor + (np.log(variance) + _LOG_TWO_PI) / 2
        weights = rho, (1 - rho) ** 2, rho * (1 - rho)
        return [weight / (sd**2 * remainder) for weight in weights], log_factor

    def _rows(self, inputs: np.ndarray, *values: np.ndarray) -> tuple[sparse.csr_matrix, Numbers]:
        sd, rho = values
        memory = rho ** self._steps_ahead(inputs)
        return self._picking(inputs, memory), sd**2 * (1 - memory**2)


class RandomWalk(_Indexed):
    """A term of `inla` for a trend, whose differences are independent N(0, sd²).

    The prior says nothing about the trend's overall level, unless it sums to zero. Nor does it say
    anything about the slope of a second-order walk.

    Args:
        index: The time of each row, as numbers such as years, as dates, or as ordered categories.
            The walk takes even steps from the first to the last, so a gap keeps its length.
        order: 1 for first differences, or 2 for second differences, which give a smoother curve.
        size: The number of steps in the series, if there are more than `index` shows. Forecasts do
            not need it.
        sd: The sd of a difference, as a number or a prior. The default is that of `IID`.
        sum_to_zero: Whether the effects must add up to zero, which leaves the overall level to an
            intercept.

    Example:
        ```python
        import bdl
        from bdl.laplace import Fixed, RandomWalk

        years = [2018, 2019, 2020, 2022, 2023]
        terms = {"intercept": Fixed([1] * 5), "trend": RandomWalk(years)}
        fit = bdl.laplace.inla([20, 26, 31, 45, 52], terms, "poisson")
        print(fit["trend"][2021].mean)  # the year without data
        ```
    """

    _intrinsic = True

    def __init__(
        self,
        index: Any,
        order: int = 1,
        *,
        size: int | None = None,
        sd: Setting = None,
        sum_to_zero: bool = True,
    ) -> None:
        levels = _levels.steps("index", _one_column("index", index), size)
        super().__init__(index, levels, size, sd, sum_to_zero)
        if (order := _checks.integer("order", order, 1)) > 2:
            raise ValueError(f"order must be 1 or 2, got {order}")
        _checks.integer("the number of levels", self.size, order + 1)
        self._parts, self._rank = [_differences(self.size, order)], self.size - order
        count, first = len(self._counted), self._design.indices.min(initial=self.size)
        self._log_det = math.log(count if order == 1 else count**2 * (count**2 - 1) / 12)
        if size and sum_to_zero and first > max(100, 2 * (size - first)):
            warnings.warn(
                f"with size={size} the walk starts at 0, so its sum to zero is mostly over the "
                f"{first} levels before the data: leave out size, which forecasts do not need",
                stacklevel=2,
            )

    def _rows(self, inputs: np.ndarray, *values: np.ndarray) -> tuple[sparse.csr_matrix, Numbers]:
        (sd,), ahead = values, self._steps_ahead(inputs)
        if self.size - self._rank == 1:
            return self._picking(inputs), sd**2 * ahead
        before_last = self._picking(np.full(len(inputs), self.size - 2), ahead)
        variance = sd**2 * ahead * (ahead + 1) * (2 * ahead + 1) / 6
        return self._picking(inputs, 1 + ahead) - before_last, variance


def _is_shifted(labels: tuple[Any, ...], others: tuple[Any, ...]) -> bool:
    count = len(labels)
    return labels == tuple(range(count)) and others == tuple(range(1, count + 1))


def _graph(index: Any, edges: Any, size: int | None) -> tuple[_TermLevels, np.ndarray]:
    """The levels that `index` and `edges` name between them, and the edges as pairs of nodes."""
    ends = edges.to_numpy() if is_frame(edges) else edges
    used, joined = Levels.of("index", index), Levels.of("edges", ends)
    pairs = joined.codes("edges", ends)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or (pairs[:, 0] == pairs[:, 1]).any():
        raise ValueError(
            f"edges must be pairs of different nodes, [count, 2]; got shape {list(pairs.shape)}. "
            "For an adjacency matrix, pass torch.triu(matrix, 1).nonzero()."
        )
    both = np.array([*used.labels, *joined.labels], object)
    levels = _levels.groups("index and edges", both, size, is_complete=True)
    if len(joined) and not set(used.labels) & set(joined.labels):
        raise ValueError(
            f"no level of index, such as {used.labels[0]!r}, is among those of edges, such as "
            f"{joined.labels[0]!r}: name the nodes in the same way in both"
        )
    if set(used.labels) - set(joined.labels):
        Levels.of("index", index, check=True)  # a mark of a gap would pass for an island
    if _is_shifted(used.labels, joined.labels) or _is_shifted(joined.labels, used.labels):
        warnings.warn(
            f"index counts from {used.labels[0]} and edges from {joined.labels[0]}, so every row "
            "may have another node's neighbours: number the nodes in the same way in both",
            stacklevel=3,
        )
    return levels, levels.nodes("edges", ends)


class Besag(_Indexed):
    """A term of `inla` for a map or another graph, on which neighbours have similar effects.

    The difference between two neighbours has the density of N(0, sd²). A node with no neighbour has
    the effect N(0, sd²). The other nodes may form up to 100 connected parts.

    Args:
        index: The node of each row, such as its region.
        edges: The pairs of neighbours, `[count, 2]`, named as in `index`. The order within a pair
            does not matter, and neither do repeats.
        size: The number of nodes, if they are positions and there are more than the data show.
        sd: The sd of a difference, as a number or a prior. The default is that of `IID`.
        sum_to_zero: Whether the effects in each connected part must add up to zero.

    Example:
        ```python
        import bdl
        from bdl.laplace import Besag, Fixed

        regions = ["west", "centre", "east"]
        borders = [("west", "centre"), ("centre", "east")]
        terms = {"intercept": Fixed([1] * 3), "region": Besag(regions, borders)}
        fit = bdl.laplace.inla([14, 22, 35], terms, "poisson")
        print(fit["region"]["east"].mean)
        ```
    """

    _intrinsic = True

    def __init__(
        self,
        index: Any,
        edges: Any,
        *,
        size: int | None = None,
        sd: Setting = None,
        sum_to_zero: bool = True,
    ) -> None:
        levels, pairs = _graph(_one_column("index", index), edges, size)
        super().__init__(index, levels, size, sd, sum_to_zero)
        first, second = np.unique(np.sort(pairs, 1), axis=0).T
        identity = sparse.eye(self.size, format="csr")
        steps = identity[first] - identity[second]
        labels = connected_components(steps.T @ steps, directed=False)[1]
        sizes = np.bincount(labels)
        if (count := int((sizes > 1).sum())) > _MAX_COMPONENTS:
            raise ValueError(
                f"the graph has {count} connected parts, and the limit is "
                f"{_MAX_COMPONENTS}: join some"
            )
        groups = [np.flatnonzero(labels == label) for label in np.flatnonzero(sizes > 1)]
        self._parts = [sparse.vstack([steps, identity[sizes[labels] == 1]])]
        self._constraints, self._rank = groups if sum_to_zero else [], self.size - count
        # The matrix-tree theorem: hold one node of each part, and multiply by the parts' sizes.
        held = sparse.vstack([self._parts[0], identity[[group[0] for group in groups]]])
        pattern, ones = Pattern(held), np.ones((held.shape[0], 1))
        self._log_det = SparseGaussian(pattern, ones).log_det.item() + np.log(sizes).sum()
