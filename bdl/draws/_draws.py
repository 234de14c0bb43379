"""The `Draws` class."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from bdl import _checks, _tensor_files
from bdl._files import StrPath
from bdl._seeds import seeded
from bdl._tensors import as_tensor
from bdl._vmap import map_rows
from bdl.draws._summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT_VERSION = 1
Names = str | Sequence[str] | None


class Draws(Mapping[str, Tensor]):
    """A mapping from each variable's name to its draws, [chain, draw, *shape].

    `stats` holds what the sampler recorded for each draw, such as `diverging`, in the same layout.
    """

    def __init__(
        self, values: Mapping[str, Any], *, stats: Mapping[str, Any] | None = None
    ) -> None:
        self._values = {name: as_tensor(f"the draws of {name!r}", v) for name, v in values.items()}
        self.stats = {name: torch.as_tensor(value) for name, value in (stats or {}).items()}
        leading = {tuple(t.shape[:2]) for t in (*self._values.values(), *self.stats.values())}
        if not self._values or len(leading) != 1 or len(shape := min(leading)) < 2 or 0 in shape:
            raise ValueError(
                "every variable needs the same first two dimensions, [chain, draw], with at least "
                f"one draw; got {sorted(map(list, leading))}"
            )
        self.num_chains, self.num_draws = shape

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._values:
            raise KeyError(f"there is no {name!r}; these draws hold {list(self._values)}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}{list(v.shape[2:]) or ''}" for name, v in self.items())
        return f"Draws({self.num_chains} chains of {self.num_draws}: {shapes})"

    def _take(self, part: slice) -> Self:
        values, stats = ({n: v[:, part] for n, v in d.items()} for d in (self._values, self.stats))
        return type(self)(values, stats=stats)

    def thin(self, k: int) -> Self:
        """Every `k`th draw of each chain, starting with the first."""
        return self._take(slice(None, None, _checks.integer("k", k, 1)))

    def discard(self, n: int) -> Self:
        """The draws without the first `n` of each chain."""
        if (n := _checks.integer("n", n, 0)) >= self.num_draws:
            raise ValueError(f"cannot discard {n} draws: each chain has {self.num_draws}")
        return self._take(slice(n, None))

    def pooled(self) -> dict[str, Tensor]:
        """The chains joined, [chain · draw, *shape], as `pyro.infer.Predictive` takes them."""
        return {name: values.flatten(0, 1) for name, values in self.items()}

    def summary(self) -> Summary:
        """Mean, sd, quantiles and convergence diagnostics of every element."""
        return Summary(self)

    def predict(
        self, function: Callable[[dict[str, Tensor]], Any], *, seed: int | None = None
    ) -> Tensor:
        """`function` of each single draw, as [chain, draw, ...].

        If it returns a distribution, that is sampled once per draw, which gives the posterior
        predictive. `seed` also fixes any random numbers that the function draws itself.
        """

        def outcome(values: dict[str, Tensor]) -> Any:
            result = function(values)
            return result.sample() if isinstance(result, Distribution) else result

        with seeded(seed, next(iter(self.values())).device), torch.no_grad():
            results = map_rows(outcome, self.pooled())
        if not isinstance(results, Tensor):
            raise TypeError("the function must return one tensor or one distribution")
        if results.isnan().any():
            raise ValueError("the function gave NaN for some draws: check it and its inputs")
        return results.unflatten(0, (self.num_chains, self.num_draws))

    def probability(self, event: Callable[[dict[str, Tensor]], Any]) -> Tensor:
        """The share of draws in which `event`, a function of one draw, is true; elementwise."""
        happened = self.predict(event, seed=0)
        if happened.dtype is not torch.bool:
            raise ValueError('event must give true or false, as in lambda d: d["mu"] > 0')
        return happened.sum((0, 1)) / (self.num_chains * self.num_draws)

    def plot_trace(self, names: Names = None) -> "Figure":
        """Paths and histograms, for names such as `"mu"` or `"w[0]"`, or for the first ten."""
        from bdl.draws import _figures

        return _figures.trace(_figures.select(self, names, 10))

    def plot_autocorrelation(self, names: Names = None, *, max_lag: int = 50) -> "Figure":
        """Autocorrelation against lag; `names` is as in `plot_trace`."""
        from bdl.draws import _figures

        series = _figures.select(self, names, 10)
        return _figures.autocorrelation(series, _checks.integer("max_lag", max_lag, 1))

    def plot_pairs(self, names: Names = None) -> "Figure":
        """Scatter plots of each pair, by default among the first five; divergences are red."""
        from bdl.draws import _figures

        diverging = self.stats["diverging"].cpu().numpy() if "diverging" in self.stats else None
        return _figures.pairs(_figures.select(self, names, 5), diverging)

    def to_arviz(self) -> Any:
        """An xarray `DataTree` with the groups `posterior` and `sample_stats`."""
        import arviz_base

        def array(tensor: Tensor) -> Any:
            return (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).cpu().numpy()

        groups = {"posterior": self._values, "sample_stats": self.stats}
        return arviz_base.from_dict(
            {key: {n: array(v) for n, v in group.items()} for key, group in groups.items() if group}
        )

    def save(self, path: StrPath) -> None:
        """Write the draws and their stats to one safetensors file, atomically."""
        groups = {"draws": self._values, "stats": self.stats}
        tensors = {
            f"{key}/{name}": value.to("cpu", copy=True, memory_format=torch.contiguous_format)
            for key, group in groups.items()
            for name, value in group.items()
        }
        names = {key: list(group) for key, group in groups.items()}
        _tensor_files.write(path, "draws", _FORMAT_VERSION, tensors, names)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read saved draws onto the CPU."""
        tensors, names = _tensor_files.read(path, "draws", _FORMAT_VERSION)
        try:
            values, stats = (
                {name: tensors[f"{key}/{name}"].clone() for name in names[key]}
                for key in ("draws", "stats")
            )
        except (KeyError, TypeError):
            raise ValueError(f"{path} is damaged: its index does not match its tensors") from None
        return cls(values, stats=stats)
