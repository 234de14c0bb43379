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
    """Values drawn from a posterior. It maps each variable's name to `[chain, draw, *shape]`.

    The methods for a `Target` return it, and you can make one from draws of your own. A single
    element can be read by its name, as in `draws["a[north]"]` or `draws["w[0]"]`.

    Args:
        values: Each variable's draws, with the shape `[chain, draw, *shape]`. Draws that are NaN or
            infinite are kept, with a warning.
        stats: What the sampler recorded, such as `diverging`, each as `[chain, draw, ...]`.
        labels: Names for the elements of variables. A variable has one entry for each of its own
            dimensions, which is `None` or the names in order: `{"a": [("north", "south"), None]}`.
        info: A small dict of plain values that says how the draws were made.

    Attributes:
        num_chains: The number of chains.
        num_draws: The number of draws in each chain.
        stats: The sampler's record, as tensors.
        labels: The names of the elements.
        info: How the draws were made.

    Example:
        ```python
        import torch
        import bdl

        values = {"a": torch.randn(4, 200, 2) + torch.tensor([1.0, 3.0])}
        draws = bdl.Draws(values, labels={"a": [("north", "south")]})
        print(draws.summary())
        assert draws["a[north]"].shape == (4, 200)
        assert draws.probability(lambda v: v["a"][1] > v["a"][0]) > 0.8
        ```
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
        """Every `k`th draw of each chain, starting with the first.

        Args:
            k: The distance between the draws that are kept.
        """
        return self._take(slice(None, None, _checks.integer("k", k, 1)))

    def discard(self, n: int) -> Self:
        """The draws without the start of each chain.

        Args:
            n: How many draws to drop from each chain.
        """
        if (n := _checks.integer("n", n, 0)) >= self.num_draws:
            raise ValueError(f"cannot discard {n} draws: each chain has {self.num_draws}")
        return self._take(slice(n, None))

    def pooled(self) -> dict[str, Tensor]:
        """The chains joined into one, `[chain · draw, *shape]`, as Pyro's `Predictive` takes it."""
        return {name: values.flatten(0, 1) for name, values in self.items()}

    def summary(self) -> Summary:
        """Mean, sd, quantiles and convergence diagnostics of every element."""
        return Summary(self)

    def predict(
        self, function: Callable[[dict[str, Tensor]], Any], *, seed: int | None = None
    ) -> Tensor:
        """Apply a function to each single draw, and return the results as `[chain, draw, ...]`.

        Results that are NaN or infinite are kept, with a warning.

        Args:
            function: It gets one draw, as a dict of tensors. If it returns a distribution, that is
                sampled once for each draw, which gives the posterior predictive distribution.
            seed: Fixes those samples, and whatever the function draws from the global generators
                of torch, NumPy and Python.

        Example:
            ```python
            import torch
            from torch.distributions import Normal
            import bdl

            draws = bdl.Draws({"slope": 2 + 0.1 * torch.randn(4, 100)})
            x = torch.tensor([1.0, 2.0, 3.0])
            y = draws.predict(lambda v: Normal(v["slope"] * x, 0.5), seed=0)
            assert y.shape == (4, 100, 3)
            ```
        """
        results = _outcomes.of_each_draw(function, self._values, seed)
        _outcomes.warn_if_not_finite(
            {"the prediction": results}, "Check the function and its inputs."
        )
        return results

    def probability(self, event: Callable[[dict[str, Tensor]], Any]) -> Tensor:
        """The posterior probability of an event: the share of the draws in which it is true.

        Args:
            event: It gets one draw, as a dict of tensors, and returns true or false. If it returns
                a tensor of them, each element gets its own probability.
        """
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
        """A figure of each chain's path and histogram.

        Args:
            names: The variables or elements to show, such as `"mu"` or `["w[0]", "w[1]"]`, with up
                to 20 elements in all. The default is the first ten elements.
        """
        from bdl.draws import _figures

        return _figures.trace(_figures.select(self, self.labels, names, 10))

    def plot_autocorrelation(self, names: Selection = None, *, max_lag: int = 50) -> "Figure":
        """A figure of how quickly the chains forget where they were.

        Args:
            names: The variables or elements to show, as in `plot_trace`.
            max_lag: The greatest distance between two draws whose correlation is shown.
        """
        from bdl.draws import _figures

        series = _figures.select(self, self.labels, names, 10)
        return _figures.autocorrelation(series, _checks.integer("max_lag", max_lag, 1))

    def plot_pairs(self, names: Selection = None) -> "Figure":
        """A scatter plot for each pair of elements, with the draws that diverged in red.

        Args:
            names: The variables or elements to show, with up to ten elements in all. The default is
                the first five elements.
        """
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
        """Write the draws, stats, labels and info to one safetensors file, atomically.

        Args:
            path: The file to write.
        """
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
        """Read saved draws onto the CPU.

        Args:
            path: A file that `save` wrote.
        """
        tensors, index = _tensor_files.read(path, "draws", _FORMAT_VERSION)
        try:
            values, stats = (
                {name: tensors[f"{key}/{name}"].clone() for name in index[key]}
                for key in ("draws", "stats")
            )
        except (KeyError, TypeError):
            raise ValueError(f"{path} is damaged: its index does not match its tensors") from None
        return cls(values, stats=stats, labels=index.get("labels"), info=index.get("info"))
