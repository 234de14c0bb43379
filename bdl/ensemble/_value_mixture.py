"""The mixture, over samples, of any distributions for one batch."""

import contextlib
import copy
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, Poisson, StudentT, constraints

from bdl._nested import tensors_in
from bdl._seeds import seeded
from bdl.ensemble._class_mixture import check_not_nan

_MOST_PARTNERS = 256  # of each sample, in the CRPS
_DRAWS = range(200, 4001)  # for each value, where a distribution has no formula
_DRAWN_VALUES = 2**25


def bisect(is_below: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Where `is_below` turns false."""
    for _ in range(72 if low.dtype is torch.float64 else 40):
        middle = (low + high) / 2
        below = is_below(middle)
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    return high


def _parameters(component: Distribution) -> dict[str, Tensor] | None:
    """The arguments that build it again, if each is a tensor with one value for each element."""
    if component.event_shape or not type(component).__module__.startswith(("torch.", "bdl.")):
        return None
    names = set(inspect.signature(type(component)).parameters) - {"validate_args"}
    names -= {"probs"} if "logits" in names else set()
    values: dict[str, Any] = {name: getattr(component, name, None) for name in names}
    shapes = [getattr(value, "shape", None) for value in values.values()]
    return values if all(shape == component.batch_shape for shape in shapes) else None


def _marginals(distribution: Distribution) -> Distribution:
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def _cdf(distribution: Distribution, values: Tensor) -> Tensor:
    if isinstance(distribution, Poisson):
        counts = values.floor().clamp(min=0)
        return torch.special.gammaincc(counts + 1, distribution.rate) * (values >= 0)
    marginal = _marginals(distribution)
    # Outside the support torch's formulas give any number at all.
    low, high = (getattr(_support(marginal), end, None) for end in ("lower_bound", "upper_bound"))
    if low is None and high is None:
        return marginal.cdf(values)
    low = -math.inf if low is None else low
    below = values < low if _support(marginal).is_discrete else values <= low
    above = values >= (math.inf if high is None else high)
    return marginal.cdf(values).masked_fill(below, 0).masked_fill(above, 1)


def _log_prob(distribution: Distribution, values: Tensor) -> Tensor:
    log_prob = distribution.log_prob(values)
    support = _support(distribution)
    return log_prob if support is None else log_prob.where(support.check(values), -math.inf)


def _support(distribution: Distribution) -> Any:
    try:
        return None if constraints.is_dependent(distribution.support) else distribution.support
    except NotImplementedError:
        return None


def _middle_and_square(distribution: Distribution) -> Tensor:
    """The mean and the variance, side by side. Student's t may have neither."""
    if isinstance(marginal := _marginals(distribution), StudentT):
        return torch.stack([marginal.loc, marginal.scale.square()], -1)
    return torch.stack([distribution.mean, distribution.variance], -1)


def _mean_distance(offset: Tensor, std: Tensor) -> Tensor:
    """E|X| for X ~ N(offset, std²)."""
    z = offset / std / math.sqrt(2)
    return offset * z.erf() + std * math.sqrt(2 / math.pi) * (-z.square()).exp()


class ValueMixture:
    """Where the samples' distributions can be stacked into one, each formula runs once."""

    def __init__(self, components: list[Distribution]) -> None:
        first = components[0]
        self.count, self.batch_shape = len(components), first.batch_shape
        self.shape = first.batch_shape + first.event_shape
        self.is_discrete = getattr(_support(first), "is_discrete", False)
        self._kind = type(first)
        self._like = next(t for t in tensors_in(first) if t.is_floating_point()).new_zeros(())
        self.device = self._like.device
        self._components: list[Distribution] = []
        self._stacked: dict[str, Tensor] = {}
        if (names := _parameters(first)) is None:
            self._components = list(components)
        else:
            self._stacked = {n: torch.stack([getattr(c, n) for c in components]) for n in names}
        for tensor in tensors_in([self._components, self._stacked]):
            check_not_nan(tensor)

    @property
    def like(self) -> Tensor:
        """A number with the parameters' dtype and device."""
        return self._like

    @property
    def is_poisson(self) -> bool:
        return issubclass(self._kind, Poisson) and bool(self._stacked)

    def _element_support(self) -> Any:
        support = _support(self._build(self._stacked) if self._stacked else self._components[0])
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        return support

    @property
    def is_unbounded(self) -> bool:
        """Whether every real number is a possible value."""
        return isinstance(self._element_support(), type(constraints.real) | None)

    @property
    def bounds(self) -> tuple[float, float]:
        """What no value can pass, whatever the distribution's parameters are."""
        support = self._element_support()

        def bound(name: str, default: float) -> float:
            found = getattr(support, name, None)
            return found if isinstance(found, int | float) else default

        return bound("lower_bound", -math.inf), bound("upper_bound", math.inf)

    def with_samples(self, kind: type[Distribution], **stacked: Tensor) -> "ValueMixture":
        """A mixture of the same shape, from parameters [sample, ...]."""
        mixture = copy.copy(self)
        mixture._kind, mixture._stacked, mixture._components = kind, stacked, []
        return mixture

    def _build(self, parameters: dict[str, Any]) -> Distribution:
        return self._kind(**parameters, validate_args=False)

    def _each(self, compute: Callable[[Distribution], Tensor]) -> Tensor:
        """The result for every sample, [sample, ...]."""
        if self._stacked:
            return compute(self._build(self._stacked))
        return torch.stack([compute(component) for component in self._components])

    def means(self) -> Tensor:
        return self._each(lambda d: d.mean)

    def mean(self) -> Tensor:
        return self._moment(lambda: self.means().mean(0), lambda x: x.mean(0))

    def centre(self) -> Tensor:
        """The mean, or the median where there is no mean or no formula for it."""
        try:
            mean = self.means().mean(0)
        except NotImplementedError:
            return self.quantile(0.5)
        return mean if mean.isfinite().all() else mean.where(mean.isfinite(), self.quantile(0.5))

    def std(self) -> Tensor:
        def exact() -> Tensor:
            spread = self.means().var(0, correction=0)
            return (spread + self._each(lambda d: d.variance).mean(0)).sqrt()

        return self._moment(exact, lambda draws: draws.std(0))

    def _moment(self, exact: Callable[[], Tensor], of_draws: Callable[[Tensor], Tensor]) -> Tensor:
        try:
            moment = exact()
        except NotImplementedError:
            moment = of_draws(self._draws())
        if moment.isnan().any():
            raise ValueError(
                f"this {self._kind.__name__} prediction has no mean or no variance: its tails are "
                "too heavy, or the outputs are infinite. Use interval and log_prob."
            )
        return moment

    def log_prob(self, targets: Tensor) -> Tensor:
        targets = targets.to(self._like.dtype)
        if not targets.isfinite().all():
            raise ValueError("the targets hold NaN or infinity: leave those rows out")
        result = self._each(lambda d: _log_prob(d, targets)).logsumexp(0) - math.log(self.count)
        if result.isnan().any():
            raise ValueError(f"a target is not a value that a {self._kind.__name__} can have")
        return result

    def sample(self, picks: Tensor) -> Tensor:
        """One draw from each picked sample's distribution."""
        if self._stacked:
            rows = picks.to(self.device)
            return self._build({n: tensor[rows] for n, tensor in self._stacked.items()}).sample()
        return torch.stack([self._components[index].sample() for index in picks.tolist()])

    def _draws(self) -> Tensor:
        """The same draws at every call, sorted along the first dimension."""
        wanted = min(max(_DRAWN_VALUES // max(self.shape.numel(), 1), _DRAWS[0]), _DRAWS[-1])
        each = (-(-wanted // self.count),)
        with seeded(0, self.device):
            draws = self._each(lambda d: d.sample(each))
        return draws.flatten(0, 1).to(self._like.dtype).sort(0).values

    def cdf(self, values: Tensor) -> Tensor:
        values = values.to(self._like.dtype)
        try:
            return self._each(lambda d: _cdf(d, values)).mean(0)
        except NotImplementedError:
            return (self._draws() <= values).to(values.dtype).mean(0)

    def quantile(self, probability: float) -> Tensor:
        return self.quantiles([probability])[0]

    @torch.no_grad()
    def quantiles(self, probabilities: Sequence[float]) -> list[Tensor]:
        try:
            return [self._exact_quantile(probability) for probability in probabilities]
        except NotImplementedError:
            draws = self._draws()
            return [draws[max(math.ceil(p * len(draws)) - 1, 0)].clone() for p in probabilities]

    @torch.no_grad()
    def landmarks(self, tail: float) -> list[Tensor]:
        """A low, a middle and a high value: the quantiles at `tail`, 0.5 and 1 - `tail`.

        Without a formula for those, they are the mean and a standard deviation on each side of it.
        Draws come last, because they make one row's result depend on its place in the batch.
        """
        probabilities = [tail, 0.5, 1 - tail]
        with contextlib.suppress(NotImplementedError):
            return [self._exact_quantile(probability) for probability in probabilities]
        with contextlib.suppress(NotImplementedError):
            middles, squares = self._each(_middle_and_square).unbind(-1)
            spread = (middles.var(0, correction=0) + squares.mean(0)).sqrt()
            if spread.isfinite().all():
                middle = middles.mean(0).round() if self.is_discrete else middles.mean(0)
                return [middle - spread, middle, middle + spread]
        return self.quantiles(probabilities)

    def _exact_quantile(self, probability: float) -> Tensor:
        low, high = self._bracket(probability)
        if self.count == 1 and not self.is_discrete:
            return high
        found = bisect(lambda values: self.cdf(values) < probability, low, high)
        return found.round() if self.is_discrete else found

    def _bracket(self, probability: float) -> tuple[Tensor, Tensor]:
        if issubclass(self._kind, Poisson):  # by Chebyshev's inequality
            high = self.mean() + self.std() / math.sqrt(1 - probability) + 1
            return torch.zeros_like(high), high
        level = self._like.new_full((), probability)
        return self._each(lambda d: _marginals(d).icdf(level)).aminmax(dim=0)

    def crps(self, targets: Tensor) -> Tensor:
        """E|X - y| - E|X - X'| / 2 (Gneiting and Raftery 2007)."""
        targets = targets.to(self._like.dtype)
        if self._kind is Normal:
            return self._normal_crps(targets)
        draws = self._draws()
        count = len(draws)
        ranks = torch.arange(1 - count, count, 2, device=draws.device, dtype=draws.dtype)
        half_spread = torch.tensordot(ranks, draws, 1) / (count * (count - 1))
        return (draws - targets).abs().mean(0) - half_spread

    def _normal_crps(self, targets: Tensor) -> Tensor:
        means, stds = self._stacked["loc"], self._stacked["scale"]

        def distance_to_partner(shift: int) -> Tensor:
            offsets = means - means.roll(shift, 0)
            return _mean_distance(offsets, stds.hypot(stds.roll(shift, 0))).mean(0)

        # All pairs of samples, or an even spread of them if they are very many.
        others = min(self.count - 1, _MOST_PARTNERS)
        shifts = (1 + int((k + 0.5) * (self.count - 1) / others) for k in range(others))
        apart = sum(map(distance_to_partner, shifts)) * (self.count - 1) / max(others, 1)
        spread = (distance_to_partner(0) + apart) / self.count
        return _mean_distance(means - targets, stds).mean(0) - spread / 2
