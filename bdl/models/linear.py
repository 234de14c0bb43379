"""Linear regression with its conjugate prior."""

import copy
import functools
import math
from typing import Any, Self

import torch
from torch import Tensor

from bdl import _checks, _reading, _tensors
from bdl._devices import CPU, device_of_data, float64_device, has_float64, moved, precise
from bdl._reading import Design
from bdl._seeds import seeded
from bdl.draws import Draws
from bdl.models._least_squares import LowRank, Triangular, compress
from bdl.models._student import StudentT

_BLOCK_ELEMENTS = 2**19


def _type_names(value: Any) -> set[str]:
    """The type of an array, or those of a frame's columns."""
    types = (
        getattr(value, "dtypes", ()) if _reading.is_frame(value) else [getattr(value, "dtype", "")]
    )
    return {str(kind).removeprefix("torch.") for kind in set(types)}


def _dtype_of(value: Any) -> torch.dtype | None:
    """The float type of an array. Lists, integers and frames without float64 leave it open."""
    if "float64" in (names := _type_names(value)):
        return torch.float64
    return torch.float32 if "float" in "".join(names) and not _reading.is_frame(value) else None


def _rounding_of(X: Any) -> float:
    """The relative error of its coarsest column, for the test of a singular design."""
    names = " ".join(_type_names(X)).lower()
    return 2.0**-23 if "float32" in names or "float16" in names else 2.0**-52


def _names_in(prior: Any) -> tuple[str, ...] | None:
    """The coefficients' names, if this part of the prior has them as its row labels."""
    labels = _reading.label_names(_reading.row_labels(prior))
    return tuple(map(str, labels)) if labels and _reading.are_names(labels) else None


def _check_symmetric(name: str, matrix: Tensor) -> None:
    if ((matrix - matrix.T).abs() > 1e-5 * matrix.abs().max()).any():
        raise ValueError(f"{name} must be symmetric")


def _precision_root(precision: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """P with PᵀP = precision (a vector if diagonal), and log det; -inf if it is singular."""
    if precision.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"precision must be a number, [{size}] or [{size}, {size}] like mean, got "
            f"{list(precision.shape)}"
        )
    diagonal = precision.diagonal() if precision.ndim == 2 else precision.expand(size)
    if (diagonal < 0).any():
        raise ValueError("precision must be positive semi-definite, but has a negative diagonal")
    if precision.ndim < 2 or precision.count_nonzero() == diagonal.count_nonzero():
        return diagonal.sqrt(), diagonal.log().sum()
    _check_symmetric("precision", precision)
    scale = torch.where(diagonal > 0, diagonal, 1).sqrt()  # so that units do not decide the rank
    values, vectors = torch.linalg.eigh(precision / scale / scale[:, None])
    if values[0] < -1e-6:
        raise ValueError("precision must be positive semi-definite, but has a negative eigenvalue")
    values = torch.where(values > 1e-15 * size, values, 0)
    return values.sqrt()[:, None] * vectors.T * scale, values.log().sum() + 2 * scale.log().sum()


def _whitened(rows: Tensor, noise_cov: Tensor) -> tuple[Tensor, Tensor]:
    """Rows with independent unit noise, and the log determinant of the noise covariance."""
    count = len(rows)
    if noise_cov.shape not in ((count,), (count, count)):
        raise ValueError(
            f"noise_cov must be [{count}] or [{count}, {count}], got {list(noise_cov.shape)}"
        )
    if noise_cov.ndim == 1:
        if (noise_cov <= 0).any():
            raise ValueError("noise_cov must be positive")
        return rows / noise_cov.sqrt()[:, None], noise_cov.log().sum()
    _check_symmetric("noise_cov", noise_cov)
    root, failed = torch.linalg.cholesky_ex(noise_cov)
    if failed:
        raise ValueError("noise_cov must be positive definite: add a little to its diagonal")
    return torch.linalg.solve_triangular(root, rows, upper=False), 2 * root.diagonal().log().sum()


class LinearRegression:
    """Bayesian linear regression, with the conjugate prior that makes its posterior exact.

        y ~ N(Xβ, σ²·I),   β ~ N(mean, σ²·precision⁻¹),   σ² ~ InvGamma(a, b)

    An object is one distribution over β and σ², of the Normal-Inverse-Gamma family. You make the
    prior, and `update` returns the posterior as a new object. No intercept is added, so give `X` a
    column of ones if you want one.

    `X` may be a data frame. Its text and categories become indicator columns, and later frames are
    read by the names and levels of the first.

    The work is done in float64. The answers are float32 if you gave float32 arrays and no float64
    ones, or if the data's device has no float64.

    Args:
        mean: The prior mean of β, with one entry for each of the p columns of `X`. A pandas series
            with names is matched to the columns by name.
        precision: The prior precision of β at σ² = 1. It is a number, a diagonal `[p]` or a matrix
            `[p, p]`. Zeros make the prior flat.
        a: The shape of the inverse gamma prior on σ².
        b: The scale of that prior.

    Example:
        ```python
        import torch
        import bdl

        X = torch.randn(100, 2)
        y = X @ torch.tensor([2.0, -1.0]) + torch.randn(100) / 2

        prior = bdl.models.LinearRegression(mean=[0, 0], precision=0.1, a=1, b=1)
        posterior = prior.update(X, y)
        assert abs(posterior.mean[0] - 2) < 0.2
        lower, upper = posterior.predict(X[:5]).interval(0.9)
        ```
    """

    # Defaults, also for older pickles.
    _device = CPU  # of the data
    _design = Design()
    _prior_names: tuple[str, ...] | None = None

    def __init__(self, mean: Any, precision: Any, a: float, b: float) -> None:
        self._prior_mean = _tensors.as_tensor("mean", mean, torch.float64).clone()
        if self._prior_mean.ndim != 1 or len(self._prior_mean) == 0:
            raise ValueError("mean must be a vector with one entry for each column of X")
        self._size = len(self._prior_mean)
        if _names_in(mean) and _names_in(precision):
            precision = _reading.in_order("precision", precision, "mean", _reading.row_labels(mean))
        precision = _reading.squared_up(precision)
        self._prior_names = _names_in(mean) or _names_in(precision)
        matrix = _tensors.as_tensor("precision", precision, torch.float64)
        self._root, log_det = _precision_root(matrix.to(self._prior_mean.device), self._size)
        self._prior_log_det = log_det.item()
        self._prior_a, self._prior_b = _checks.finite("a", a), _checks.non_negative("b", b)
        self._dtypes = frozenset((_dtype_of(mean), _dtype_of(precision)))
        # All that the rows seen so far can tell, in at most p + 1 rows.
        self._data = self._prior_mean.new_zeros(0, self._size + 1)
        self._noise_log_det, self._epsilon = 0.0, 2.0**-52
        self.num_data, self._device = 0, device_of_data(mean)

    @classmethod
    def flat(cls, num_features: int) -> Self:
        """The flat prior p(β, σ²) ∝ 1/σ², which reproduces least squares and its intervals.

        Args:
            num_features: The number of columns of `X`.
        """
        size = _checks.integer("num_features", num_features, 1)
        return cls([0.0] * size, 0.0, -size / 2, 0.0)

    def update(
        self, X: Any, y: Any, *, noise_cov: Any = None, allow_singular: bool = False
    ) -> Self:
        """The posterior after these rows too, as a new object.

        Updating in parts gives the same result as updating once, and the memory that it needs does
        not grow with the number of calls.

        Args:
            X: The inputs, with the shape `[n, p]`, or a data frame.
            y: The responses, with the shape `[n]`.
            noise_cov: The covariance of these rows' noise, as a multiple of σ². It is a matrix
                `[n, n]`, or its diagonal. The noise of separate updates is independent.
            allow_singular: Under a flat prior, it is an error if the rows so far do not determine
                β. Pass `True` if more rows will follow.
        """
        X, y, noise_cov = _reading.align({"X": X, "y": y, "noise_cov": noise_cov}).values()
        new = copy.copy(self)
        if self._design.names is None:
            X = _reading.select_columns("X", X, self._design.columns)
            new._design = Design.of_width("X", X, self._size, "the number of coefficients")
        inputs = new._inputs("X", X)
        new._device, inputs = device_of_data(X), inputs.to(float64_device(inputs.device))
        targets = _tensors.response(y, len(inputs), torch.float64).to(inputs.device)
        new.__dict__.pop("_solution", None)
        new._prior_mean, new._root, new._data = (
            part.to(inputs.device) for part in (self._prior_mean, self._root, self._data)
        )
        step = (
            max(_BLOCK_ELEMENTS // self._size, 2 * self._size) if noise_cov is None else len(inputs)
        )
        for block, values in zip(inputs.split(step), targets.split(step), strict=True):
            rows = torch.column_stack([block := block.double(), values - block @ new._prior_mean])
            if noise_cov is not None:
                covariance = _tensors.as_tensor(
                    "noise_cov", _reading.squared_up(noise_cov), torch.float64
                )
                rows, log_det = _whitened(rows, covariance.to(rows.device))
                new._noise_log_det += log_det.item()
            new._data = compress(torch.cat([new._data, rows]))
        new.num_data += len(inputs)
        new._dtypes |= {_dtype_of(X), _dtype_of(y)}
        new._epsilon = max(self._epsilon, _rounding_of(X))
        if not allow_singular and self._prior_log_det == -math.inf:
            _ = new._solution
        return new

    @functools.cached_property
    def _solution(self) -> Triangular | LowRank:
        proper = self._prior_log_det > -math.inf
        if proper and self._root.ndim == 1 and len(self._data) < self._size:
            return LowRank(self._data, self._root)
        solution = Triangular(self._data, self._root)
        tolerance = 2 * self._epsilon + 2.0**-52 * (self._size + self.num_data**0.5)
        if not proper and (columns := solution.undetermined(tolerance)):
            shown = [self.names[column] for column in columns] if self.names else columns
            raise ValueError(
                f"the design is singular under a flat prior: {self.num_data} rows do not determine "
                f"the coefficients of columns {shown[:10]}. Drop a collinear column, add "
                "rows, or give the prior a positive precision."
            )
        return solution

    def _out(self, value: Tensor) -> Tensor:
        single = torch.float32 in self._dtypes and torch.float64 not in self._dtypes
        value = value.float() if single else value
        # Work that stayed on the device follows it wherever a pickle is loaded.
        return value if has_float64(self._device) else moved(value, self._device)

    @property
    def _a(self) -> Tensor:
        return self._data.new_tensor(self._prior_a + self.num_data / 2)

    @property
    def _b(self) -> Tensor:
        if self.num_data == 0:
            return self._data.new_tensor(self._prior_b)
        return self._prior_b + self._solution.residual / 2

    @property
    def _mean(self) -> Tensor:
        return self._prior_mean + (self._solution.shift if self.num_data else 0)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The coefficients' names, such as `"age"` and `"region=north"`, if the data had any."""
        return self._prior_names or self._design.names

    @property
    def mean(self) -> Tensor:
        """The mean of β, with the shape `[p]`."""
        return self._out(self._mean)

    @property
    def precision(self) -> Tensor:
        """The precision of β at σ² = 1, with the shape `[p, p]`."""
        root = self._root
        prior = torch.diag(root.square()) if root.ndim == 1 else root.T @ root
        return self._out(prior + self._data[:, :-1].T @ self._data[:, :-1])

    @property
    def a(self) -> Tensor:
        """The shape of the inverse gamma distribution of σ²."""
        return self._out(self._a)

    @property
    def b(self) -> Tensor:
        """The scale of the inverse gamma distribution of σ²."""
        return self._out(self._b)

    @property
    def log_evidence(self) -> Tensor:
        """The log evidence, log p(y | X), of all the rows seen so far. It needs a proper prior."""
        a, b = self._prior_a, self._prior_b
        if a <= 0 or b == 0 or self._prior_log_det == -math.inf:
            raise ValueError(
                "an improper prior has no evidence: give positive a and b, and a positive "
                "definite precision"
            )
        log_dets = self._prior_log_det - self._solution.log_det - self._noise_log_det
        gammas = a * math.log(b) - math.lgamma(a) - self._a * self._b.log() + self._a.lgamma()
        return self._out(gammas + (log_dets - self.num_data * math.log(2 * math.pi)) / 2)

    def _noise_scale(self) -> Tensor:
        if self._a <= 0 or self._b <= 0:
            raise ValueError(
                f"the noise variance is not determined (a = {self._a:g}, b = {self._b:g}): "
                "add rows that the model does not fit exactly, or give the prior positive a and b"
            )
        return self._b / self._a

    def _student(self, centre: Tensor, variance: Tensor) -> StudentT:
        scale = (variance * self._noise_scale()).sqrt()
        # Unchecked, since a row of zeros predicts its mean with a scale of zero.
        df, centre, scale = map(self._out, (2 * self._a, centre, scale))
        return StudentT(df, centre, scale, validate_args=False)

    def _inputs(self, name: str, X: Any) -> Tensor:
        """The design matrix, with its columns in the order of the coefficients."""
        design = Design(_reading.column_names(X)) if self._design == Design() else self._design
        inputs = _tensors.design_matrix(name, X, design, self._size)
        if self._prior_names is None or (names := design.names) is None:
            return inputs
        if not (_reading.is_frame(X) or _reading.holds_labels(X)):  # an array is in order already
            return inputs
        if sorted(names) != sorted(self._prior_names):
            raise ValueError(
                f"the prior names the coefficients {list(self._prior_names)}, but {name} has the "
                f"columns {list(names)}: give them the same names, or give the prior as arrays"
            )
        return inputs[:, [names.index(wanted) for wanted in self._prior_names]]

    def _new_inputs(self, X: Any) -> Tensor:
        return precise(self._inputs("X_new", X)).to(self._data.device)

    def coefficients(self, name: str | None = None) -> StudentT:
        """The distribution of each coefficient on its own.

        Args:
            name: One of `names`, to get that coefficient alone.

        Returns:
            A Student's t distribution of torch, which also has `interval(level)`.
        """
        if name is None:
            return self._student(self._mean, self._solution.variances())
        if name not in (names := self.names or ()):
            known = f"the names are {list(names)}" if names else "give X as a data frame"
            raise ValueError(f"no coefficient is called {name!r}: {known}")
        index = names.index(name)
        return self._student(self._mean[index], self._solution.variances()[index])

    def predict(self, X_new: Any, *, noise: bool = True) -> StudentT:
        """The distribution of a new response at each row.

        Args:
            X_new: The inputs, with the same columns as `X`.
            noise: `False` leaves the noise out, and gives the distribution of the mean Xβ.

        Returns:
            A Student's t distribution of torch, which also has `interval(level)`.
        """
        inputs = self._new_inputs(X_new)
        variance = self._solution.times_root(inputs).square().sum(1) + bool(noise)
        return self._student(inputs @ self._mean, variance)

    def sample(self, n: int, X_new: Any = None, *, seed: int | None = None) -> Draws:
        """Independent draws of the coefficients `"beta"` and the noise variance `"sigma2"`.

        Args:
            n: The number of draws.
            X_new: Inputs at which to draw new responses too, which are named `"y"`.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
        """
        n = _checks.integer("n", n, 1)
        self._noise_scale()
        with seeded(seed, self._data.device):
            variance = 1 / torch.distributions.Gamma(self._a, self._b).sample((n,))
            std = variance.sqrt()[:, None]
            standard = self._data.new_empty(self._size, n).normal_()
            beta = self._mean + std * self._solution.root_times(standard).T
            values = {"beta": beta, "sigma2": variance}
            if X_new is not None:
                centre = beta @ self._new_inputs(X_new).T
                values["y"] = centre + std * torch.randn_like(centre)
        draws = {name: self._out(value)[None] for name, value in values.items()}
        labels = {"beta": self.names, "y": _reading.label_names(_reading.row_labels(X_new))}
        return Draws(draws, labels={k: [v] for k, v in labels.items() if _reading.are_names(v)})
