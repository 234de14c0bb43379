"""The terms of an INLA model's linear predictor.

Each prior precision is Σ cⱼ·DⱼᵀDⱼ, with constant sparse Dⱼ and numbers cⱼ that depend on the
hyperparameters.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bdl import _checks
from bdl._tensors import as_tensor
from bdl.laplace.nested._hyper import Hyper, Setting, standard_deviation
from bdl.laplace.nested._sparse import Pattern, SparseGaussian

_LOG_TWO_PI = math.log(2 * math.pi)
_MAX_NODES, _MAX_COMPONENTS = 10_000_000, 100


def as_array(name: str, value: Any) -> np.ndarray:
    return as_tensor(name, value, torch.float64).cpu().numpy()


def _indices(name: str, value: Any, size: int) -> np.ndarray:
    numbers = as_array(name, value)
    if (bad := (numbers != numbers.round()) | (numbers < 0) | (numbers >= size)).any():
        raise ValueError(
            f"{name} must hold whole numbers from 0 to {size - 1:,}, got {numbers[bad][0]:g}. "
            "Number the levels from 0, and set size if more are to be predicted."
        )
    return numbers.astype(np.int64)


class Term:
    size: int
    _design: Any  # [row, node]
    _parts: list[Any]  # the Dⱼ
    _constraints: list[np.ndarray]  # groups of nodes that sum to zero
    _intrinsic = False

    def _rows(self, value: Any) -> Any:
        """The design matrix for new inputs."""
        raise NotImplementedError

    def _hypers(self, name: str, scale: float) -> list[Hyper]:
        return []

    def _prior_weights(self, scale: float, *values: np.ndarray) -> tuple[list[Any], Any]:
        """The cⱼ, and the log of the prior's normalising factor."""
        raise NotImplementedError


class Fixed(Term):
    """Coefficients for the columns of `x`, [n, p] or [n]. No intercept is added.

    Each has the prior N(0, `prior_std`²). The default is 100, times the root mean square of y under
    a Gaussian likelihood.
    """

    def __init__(self, x: Any, *, prior_std: float | None = None) -> None:
        self._prior_std = None if prior_std is None else _checks.positive("prior_std", prior_std)
        self.size = math.prod((x := as_array("x", x)).shape[1:2])
        self._design, self._parts, self._constraints = self._rows(x), [sparse.eye(self.size)], []

    def _rows(self, value: Any) -> Any:
        x = as_array("x", value)
        x = x[:, None] if x.ndim == 1 else x
        if x.ndim != 2 or not 0 < x.shape[1] == self.size:
            raise ValueError(f"x must have shape [n, {self.size or 'p'}], got {list(x.shape)}")
        return sparse.csr_matrix(x)

    def _prior_weights(self, scale: float, *values: np.ndarray) -> tuple[list[Any], Any]:
        std = self._prior_std or 100 * scale
        return [std**-2], -self.size * (math.log(std) + _LOG_TWO_PI / 2)


class _Indexed(Term):
    """One node for each level; row i of the data gets node `index[i]`."""

    _rank: int
    _log_det = 0.0  # the sum of the logs of the non-zero eigenvalues at sd = 1

    def __init__(self, index: Any, size: int | None, sd: Setting, sum_to_zero: bool) -> None:
        if size is None:
            size = int(_indices("index", index, _MAX_NODES).max(initial=0)) + 1
        self.size = _checks.integer("the number of levels", size, 2 if sum_to_zero else 1)
        if self.size > _MAX_NODES:
            raise ValueError(f"a term has at most {_MAX_NODES:,} levels, got {self.size:,}")
        self._design, self._sd = self._rows(index), sd
        self._constraints = [np.arange(self.size)] if sum_to_zero else []

    def _rows(self, value: Any) -> Any:
        if (index := _indices("index", value, self.size)).ndim != 1:
            raise ValueError(f"index must have one entry a row, got shape {list(index.shape)}")
        parts = np.ones(len(index)), index, np.arange(len(index) + 1)
        return sparse.csr_matrix(parts, (len(index), self.size))

    def _hypers(self, name: str, scale: float) -> list[Hyper]:
        return [standard_deviation(f"{name}.sd", self._sd, scale)]

    def _prior_weights(self, scale: float, *values: np.ndarray) -> tuple[list[Any], Any]:
        (sd,) = values
        return [sd**-2], self._log_det / 2 - self._rank * (np.log(sd) + _LOG_TWO_PI / 2)


def _differences(size: int, order: int) -> Any:
    stencil = [-1.0, 1.0] if order == 1 else [1.0, -2.0, 1.0]
    return sparse.diags(stencil, range(order + 1), (size - order, size))


class IID(_Indexed):
    """Independent effects N(0, sd²), one for each level of `index`, which counts from 0.

    `sd` is a number, or a torch distribution as its prior. The default is exponential with mean 1,
    or with the sd of y as its mean under a Gaussian likelihood. `size` is the number of levels, if
    there are more than `index` shows.
    """

    def __init__(
        self, index: Any, *, size: int | None = None, sd: Setting = None, sum_to_zero: bool = False
    ) -> None:
        super().__init__(index, size, sd, sum_to_zero)
        self._parts, self._rank = [sparse.eye(self.size)], self.size - bool(sum_to_zero)


class AR1(_Indexed):
    """A stationary series with marginal `sd` and lag-one `correlation`.

    `correlation` is a number or a prior, by default uniform on (-1, 1). The rest is as for `IID`.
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
        super().__init__(index, size, sd, sum_to_zero)
        _checks.integer("the number of levels", self.size, 2)
        self._correlation, identity = correlation, sparse.eye(self.size, format="csr")
        self._parts = [_differences(self.size, 1), identity, identity[[0, self.size - 1]]]

    def _hypers(self, name: str, scale: float) -> list[Hyper]:
        one = torch.ones((), dtype=torch.float64, device="cpu")
        prior = self._correlation
        prior = torch.distributions.Uniform(-one, one) if prior is None else prior
        return [*super()._hypers(name, scale), Hyper(f"{name}.correlation", prior, -1, 1, 0.5)]

    def _prior_weights(self, scale: float, *values: np.ndarray) -> tuple[list[Any], Any]:
        (sd, rho), size = values, self.size
        remainder = (1 - rho) * (1 + rho)
        log_factor = -size * (np.log(sd) + _LOG_TWO_PI / 2) - (size - 1) * np.log(remainder) / 2
        if self._constraints:  # divide by the density of the sum at zero
            lags = np.arange(1, size)
            variance = sd**2 * (1 + 2 * (1 - lags / size) @ rho ** lags[:, None])
            log_factor = log_factor + (np.log(variance) + _LOG_TWO_PI) / 2
        weights = rho, (1 - rho) ** 2, rho * (1 - rho)
        return [weight / (sd**2 * remainder) for weight in weights], log_factor


class RandomWalk(_Indexed):
    """A series whose first or second differences, by `order`, are independent N(0, sd²).

    Its level is flat unless it sums to zero, and so is a second-order walk's slope. The rest is as
    for `IID`.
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
        super().__init__(index, size, sd, sum_to_zero)
        if (order := _checks.integer("order", order, 1)) > 2:
            raise ValueError(f"order must be 1 or 2, got {order}")
        size = _checks.integer("the number of levels", self.size, order + 1)
        self._parts, self._rank = [_differences(size, order)], size - order
        self._log_det = math.log(size if order == 1 else size**2 * (size**2 - 1) / 12)


class Besag(_Indexed):
    """Effects on a graph: differences between neighbours have the density of N(0, sd²).

    `edges` holds pairs of nodes, [count, 2]; a pair's order and repeats do not matter. Each
    connected part, of at most 100, sums to zero. A node with no neighbour is N(0, sd²). The rest is
    as for `IID`.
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
        pairs = _indices("edges", edges, _MAX_NODES if size is None else size)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or (pairs[:, 0] == pairs[:, 1]).any():
            raise ValueError(
                "edges must be pairs of different nodes, [count, 2]; got shape "
                f"{list(pairs.shape)}. "
                "For an adjacency matrix, pass torch.triu(matrix, 1).nonzero()."
            )
        if size is None:
            size = int(np.append(pairs, _indices("index", index, _MAX_NODES)).max(initial=0)) + 1
        super().__init__(index, size, sd, sum_to_zero)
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
