"""The `Draws` class."""

import copy
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from bdl import _checks, _labels, _tensor_files
from bdl._files import StrPath
from bdl.draws import _outcomes
from bdl.draws._summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT_VERSION = 2
Selection = str | Sequence[str] | None


def _as_tensor(name: str, value: Any) -> Tensor:
    """Unlike data, draws may be NaN or infinite."""
    try:
        first = value[0] if isinstance(value, list | tuple) and value else value
        if isinstance(first, Tensor):
            tensor = value if first is value else torch.stack(list(map(torch.as_tensor, value)))
        elif np.ma.is_masked(value):
            tensor = torch.as_tensor((value * 1.0).filled(np.nan))
        else:
            tensor = torch.as_tensor(np.array(value) if hasattr(first, "__array__") else value)
        if tensor.is_complex():
            raise TypeError("they are complex")
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"the draws of {name!r} must be a rectangular array of real numbers ({error})"
        ) from None
    return tensor.detach()


def _as_json(info: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(info), default=lambda number: number.tolist()))
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"info must be a dict of text, numbers, lists and dicts ({error})"
        ) from None


class Draws(Mapping[str, Tensor]):
    """A mapping from each variable's name to its draws, [chain, draw, *shape].

    `stats` holds what the sampler recorded for each draw, such as `diverging`, in the same layout.
    `labels` names the levels of a variable, with one entry for each of its own dimensions, as in
    `{"a": [("north", "south"), None]}`. An element can then be read as `draws["a[north,0]"]`.
    `info` is a small dict of plain values that says how the draws were made.

    Draws that are NaN or infinite are kept, with a warning.
    """

    def __init__(
        self,
        values: Mapping[str, Any],
        *,
        stats: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
        info: Mapping[str, Any] | None = None,
    ) -> None:
        self._values = {name: _as_tensor(name, value) for name, value in values.items()}
        self.stats = {name: torch.as_tensor(value) for name, value in (stats or {}).items()}
        leading = {tuple(t.shape[:2]) for t in (*self._values.values(), *self.stats.values())}
        if not self._values or len(leading) != 1 or len(shape := min(leading)) < 2 or 0 in shape:
            raise ValueError(
                "every variable needs the same first two dimensions, [chain, draw], with at least "
                f"one draw; got {sorted(map(list, leading))}"
            )
        self.num_chains, self.num_draws = shape
        self.labels = _labels.checked(labels, self._shapes())
        self.info = _as_json(info or {})
        _outcomes.warn_if_not_finite(
            self._values, "Those draws are kept, and summaries leave them out."
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"labels": {}, "info": {}} | state)  # older pickles have neither

    def _shapes(self) -> dict[str, torch.Size]:
        return {name: values.shape[2:] for name, values in self._values.items()}

    def __getitem__(self, name: str) -> Tensor:
        if name in self._values:
            return self._values[name]
        variable, index = _labels.locate(name, self._shapes(), self.labels, "these draws hold")
        return self._values[variable].movedim((0, 1), (-2, -1))[index]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}{list(v.shape[2:]) or ''}" for name, v in self.items())
        return f"Draws({self.num_chains} chains of {self.num_draws}: {shapes})"

    def _take(self, part: slice) -> Self:
        taken = copy.copy(self)  # the constructor would repeat its warning
        taken._values, taken.stats = (
            {name: values[:, part] for name, values in group.items()}
            for group in (self._values, self.stats)
        )
        taken.num_draws = len(range(self.num_draws)[part])
        taken.labels, taken.info = copy.deepcopy((self.labels, self.info))
        return taken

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
        predictive. `seed` also fixes what the function draws from the global generators of torch,
        NumPy and Python. Results that are NaN or infinite are kept, with a warning.
        """
        results = _outcomes.of_each_draw(function, self._values, seed)
        _outcomes.warn_if_not_finite(
            {"the prediction": results}, "Check the function and its inputs."
        )
        return results

    def probability(self, event: Callable[[dict[str, Tensor]], Any]) -> Tensor:
        """The share of draws in which `event`, a function of one draw, is true; elementwise."""
        read: set[str] = set()
        happened = _outcomes.of_each_draw(
            lambda d: event(_outcomes.Watched(d, read)), self._values, 0
        )
        if happened.dtype is not torch.bool:
            raise ValueError('event must give true or false, as in lambda d: d["mu"] > 0')
        _outcomes.warn_if_not_finite(
            {name: values for name, values in self.items() if name in read or not read},
            "Those draws count towards the probability, and a comparison with NaN is false.",
        )
        return happened.sum((0, 1)) / (self.num_chains * self.num_draws)

    def plot_trace(self, names: Selection = None) -> "Figure":
        """Paths and histograms, for names such as `"mu"` or `"w[0]"`, or for the first ten."""
        from bdl.draws import _figures

        return _figures.trace(_figures.select(self, self.labels, names, 10))

    def plot_autocorrelation(self, names: Selection = None, *, max_lag: int = 50) -> "Figure":
        """Autocorrelation against lag; `names` is as in `plot_trace`."""
        from bdl.draws import _figures

        series = _figures.select(self, self.labels, names, 10)
        return _figures.autocorrelation(series, _checks.integer("max_lag", max_lag, 1))

    def plot_pairs(self, names: Selection = None) -> "Figure":
        """Scatter plots of each pair, by default among the first five; divergences are red."""
        from bdl.draws import _figures

        diverging = self.stats["diverging"].cpu().numpy() if "diverging" in self.stats else None
        return _figures.pairs(_figures.select(self, self.labels, names, 5), diverging)

    def to_arviz(self) -> Any:
        """An xarray `DataTree` with the groups `posterior` and `sample_stats`.

        Labels become the coordinates of dimensions such as `a_dim_0`.
        """
        import arviz_base

        def array(tensor: Tensor) -> Any:
            return (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).cpu().numpy()

        groups = {"posterior": self._values, "sample_stats": self.stats}
        return arviz_base.from_dict(
            {
                key: {n: array(v) for n, v in group.items()}
                for key, group in groups.items()
                if group
            },
            coords={
                f"{name}_dim_{dim}": list(levels)
                for name, dims in self.labels.items()
                for dim, levels in enumerate(dims)
                if levels is not None
            },
        )

    def save(self, path: StrPath) -> None:
        """Write the draws, stats, labels and info to one safetensors file, atomically."""
        groups = {"draws": self._values, "stats": self.stats}
        tensors = {
            f"{key}/{name}": value.to("cpu", copy=True, memory_format=torch.contiguous_format)
            for key, group in groups.items()
            for name, value in group.items()
        }
        index: dict[str, Any] = {key: list(group) for key, group in groups.items()}
        version = 1  # which an older bdl can read too
        if self.labels or self.info:
            labels = _labels.checked(self.labels, self._shapes())
            index |= {"labels": labels, "info": _as_json(self.info)}
            version = _FORMAT_VERSION
        _tensor_files.write(path, "draws", version, tensors, index)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read saved draws onto the CPU."""
        tensors, index = _tensor_files.read(path, "draws", _FORMAT_VERSION)
        try:
            values, stats = (
                {name: tensors[f"{key}/{name}"].clone() for name in index[key]}
                for key in ("draws", "stats")
            )
        except (KeyError, TypeError):
            raise ValueError(f"{path} is damaged: its index does not match its tensors") from None
        return cls(values, stats=stats, labels=index.get("labels"), info=index.get("info"))
