"""The `GaussianMixture` class."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bdl import _checks, _reading, _tensors, vi
from bdl._devices import float64_device, precise
from bdl._errors import ConvergenceWarning, DivergenceError
from bdl._inference import driver
from bdl._inference.streams import passes
from bdl._progress import progress_bar
from bdl._seeds import seeded
from bdl.draws import Draws
from bdl.models.mixture._centres import find_centres, sample_size
from bdl.models.mixture._factors import Factors, GibbsSweep

Columns = tuple[Any, ...] | None  # the labels of a data frame's columns

_CHUNK = 2**14


@dataclass(frozen=True)
class MixtureFit:
    """A variational fit of a `GaussianMixture` with K components.

    The guide for the mean of component k is `N(means[k], variances[k]·I)`.

    Attributes:
        means: The components' estimated means. The shape is `[K]`, or `[K, d]` if the points were
            `[n, d]`.
        variances: How uncertain each of those means is, with the shape `[K]`.
        history: The ELBO during the run. It is exact for `cavi`, and a noisy estimate for `svi`.
        converged: Whether the run met its tolerance.
        columns: The names of the columns of `means`, if the points were a data frame.
    """

    means: Tensor
    variances: Tensor
    history: list[float]
    converged: bool
    columns: tuple[Any, ...] | None = None


def _checked(x: Any, columns: Columns = None) -> Tensor:
    x = _reading.select_columns("x", x, columns)
    data = _tensors.as_tensor("x", x, None if hasattr(x, "dtype") else torch.float64)
    if data.ndim not in (1, 2):
        raise ValueError(f"x must be [n] or [n, d], got {list(data.shape)}")
    if data.numel() == 0:
        raise ValueError("x is empty")
    if not data.is_floating_point() and _reading.loses_precision(data):
        return precise(data)
    return _tensors.as_float(data)


def _for_float64(data: Tensor) -> Tensor:
    """The data where the work is done, moved once and not at every step."""
    return data.to(float64_device(data.device))


def _points(data: Tensor) -> Tensor:
    return precise(data.reshape(len(data), -1))


def _random_batches(data: Tensor, size: int) -> Iterator[Tensor]:
    while True:  # many batches at a time, since the cost is in the calls
        rows = torch.randint(len(data), (size * max(1, _CHUNK // size),), device=data.device)
        yield from _points(data[rows]).split(size)


def _streamed(batches: Iterable[Any], like: Tensor, columns: Columns) -> Iterator[Tensor]:
    for batch in (_checked(x, columns) for x in batches):
        if batch.shape[1:] != like.shape[1:]:
            raise ValueError(f"x has batches of shapes {list(like.shape)} and {list(batch.shape)}")
        yield _points(batch)


def _result(
    natural: Tensor, like: Tensor, history: list[float], converged: bool, columns: Columns
) -> MixtureFit:
    means = (natural[:, :-1] / natural[:, -1:]).reshape(-1, *like.shape[1:])
    return MixtureFit(means.to(like), (1 / natural[:, -1]).to(like), history, converged, columns)


class GaussianMixture:
    """A mixture of Gaussians with unit variance and equal weights, whose means are unknown.

    Each point comes from N(μₖ, I), for a component k that is chosen uniformly. Each mean μₖ has the
    prior N(0, prior_std²·I). `cavi` and `svi` fit a guide to the means, and `gibbs` samples them.
    All three start from k-means++, with the components in order of their first coordinate.

    Args:
        num_components: The number of Gaussians.
        prior_std: The prior standard deviation of each coordinate of a mean.

    Example:
        ```python
        import torch
        import bdl

        points = torch.cat([torch.randn(200) - 3, torch.randn(200) + 3])
        fit = bdl.models.GaussianMixture(num_components=2, prior_std=10).cavi(points, seed=0)
        assert (fit.means - torch.tensor([-3, 3])).abs().max() < 0.3
        ```
    """

    def __init__(self, num_components: int, prior_std: float) -> None:
        self.num_components = _checks.integer("num_components", num_components, 1)
        self.prior_std = _checks.positive("prior_std", prior_std)

    def _centres(self, data: Tensor) -> Tensor:
        if len(data) < self.num_components:
            raise ValueError(
                f"there are more components ({self.num_components}) than points ({len(data)}): "
                "lower num_components"
            )
        if len(data) > (size := sample_size(self.num_components)):
            data = data[torch.randint(len(data), (size,), device=data.device)]
        return find_centres(_points(data), self.num_components)

    def _elbo(self, factors: Factors, natural: Tensor, data: Tensor) -> float:
        parts = (factors.expected_log_likelihood(natural, _points(c)) for c in data.split(_CHUNK))
        return (sum(parts) - factors.kl(natural)).item()

    def elbo(self, x: Any, fit: MixtureFit) -> float:
        """The exact ELBO of a fit.

        Args:
            x: All the points.
            fit: The result of `cavi` or `svi`.
        """
        data = _checked(x, fit.columns)
        means, precision = _points(fit.means), 1 / _points(fit.variances)
        natural = torch.cat([means * precision, precision], 1)
        return self._elbo(Factors(means, self.prior_std), natural, data)

    def cavi(
        self,
        x: Any,
        seed: int | None = None,
        *,
        tolerance: float = 1e-5,
        max_steps: int = 1000,
        progress: bool = True,
    ) -> MixtureFit:
        """Fit the means by coordinate ascent, which reads all the data in each step.

        The method is described by Blei et al. (2017).

        Args:
            x: The points, with the shape `[n]` or `[n, d]`, or a data frame.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
            tolerance: It stops when no mean moves by as much as this in a step.
            max_steps: The most steps to take.
            progress: Whether to show a progress bar on a terminal.
        """
        given, tolerance = _checked(x), _checks.positive("tolerance", tolerance)
        data = _for_float64(given)
        with seeded(seed, data.device):
            centres = self._centres(data)
        factors, history = Factors(centres, self.prior_std), list[float]()
        natural, converged = factors.around(centres, len(data)), False
        for step in progress_bar(
            range(_checks.integer("max_steps", max_steps, 1)), "fitting", progress
        ):
            parts = (len(c) * factors.statistics(natural, _points(c)) for c in data.split(_CHUNK))
            previous, natural = natural, sum(parts, factors.prior)
            if not natural.isfinite().all():
                raise DivergenceError(f"the means are not finite at step {step + 1}: rescale x")
            history.append(self._elbo(factors, natural, data))
            moved = (factors.estimates(natural) - factors.estimates(previous)).abs().max()
            if converged := bool(moved < tolerance):
                break
        else:
            message = f"the means still moved by {moved:.2g} at step {max_steps}: raise max_steps"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return _result(natural, given, history, converged, _reading.column_names(x))

    def svi(
        self,
        x: Any,
        batch_size: int = 256,
        seed: int | None = None,
        *,
        num_data: int | None = None,
        **options: Any,
    ) -> MixtureFit:
        """Fit the means by stochastic variational inference, which reads one batch in each step.

        Args:
            x: The points, as in `cavi`. With `num_data`, it is instead any iterable of batches of
                points, in random order.
            batch_size: The number of points in a batch. A stream keeps its own batches.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
            num_data: The total number of points, if `x` is a stream of batches.
            **options: Further arguments of `bdl.vi.svi`, such as `tolerance`.
        """
        batch_size = _checks.integer("batch_size", batch_size, 1)
        columns = _reading.column_names(x)
        if num_data is None:
            if not hasattr(x, "__array__") and not isinstance(x, list | tuple):
                raise ValueError("a stream of batches needs num_data, the number of points in it")
            data = _for_float64(given := _checked(x))
            num_data, batches = len(data), _random_batches(data, batch_size)
        else:
            num_data = _checks.integer("num_data", num_data, 1)
            stream, head, count = passes([x] if hasattr(x, "__array__") else x), [], 0
            while count < min(num_data, sample_size(self.num_components)):
                if (batch := next(stream, None)) is None:
                    break
                columns = columns or _reading.column_names(batch)
                head.append(_checked(batch, columns))
                count += len(head[-1])
            data = _for_float64(given := _checked(torch.cat(head) if head else []))
            batches = _streamed(itertools.chain(head, stream), data, columns)
        # A step is a dozen tiny operations, so autograd's bookkeeping would be much of its cost.
        with seeded(seed, data.device), torch.inference_mode():
            centres = self._centres(data)
            factors = Factors(centres, self.prior_std)
            fit = vi.svi(factors, batches, num_data, factors.around(centres, num_data), **options)
        return _result(fit.natural, given, fit.history, fit.converged, columns)

    def gibbs(
        self,
        x: Any,
        num_draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        *,
        thin: int = 1,
        progress: bool = True,
    ) -> Draws:
        """Sample the exact posterior of the means by Gibbs sampling.

        Args:
            x: The points, with the shape `[n]` or `[n, d]`, or a data frame.
            num_draws: The number of draws to keep from each chain.
            warmup: The number of steps that each chain takes before any draw is kept.
            chains: The number of chains.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
            thin: Keep one step in every `thin`.
            progress: Whether to show a progress bar on a terminal.

        Returns:
            Draws of `"means"`. The components can swap places, so in one dimension each draw is
            sorted.
        """
        plan, given = driver.Plan(num_draws, warmup, chains, thin, progress), _checked(x)
        data = _for_float64(given)

        def convert(states: dict[str, Tensor]) -> dict[str, Tensor]:
            means = states["means"].to(given)
            means = means.sort(2).values if means.shape[3] == 1 else means
            return {"means": means.reshape(*means.shape[:3], *data.shape[1:])}

        with seeded(seed, data.device):
            sweep = GibbsSweep(_points(data), self._centres(data), self.prior_std, plan.chains)
            draws = driver.run(sweep, plan, convert)
        if _reading.are_names(columns := _reading.column_names(x)):
            draws = Draws(
                draws, stats=draws.stats, labels={"means": [None, columns]}, info=draws.info
            )
        return driver.checked(draws)
