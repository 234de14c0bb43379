"""The record of how `bdl.sample` made an ensemble."""

import copy
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

_MOST_SHOWN = 4  # values of a setting that has one for each tensor
_IN_SENTENCES = ("notes", "interrupted")


class Settings(Mapping[str, Any]):
    """All that `bdl.sample` was given or chose.

    Read a setting as `settings["epochs"]` or `settings.epochs`, or print them all. The method that
    ran adds settings of its own to those below. Files of earlier releases lack the last four.

    Attributes:
        method: The method that made the samples.
        chains: The number of chains.
        epochs: Each chain's budget of passes over the data.
        temperature: The temperature of the samples, which is 1 for the posterior.
        prior_std: The prior's standard deviation. Where it was sampled too, this is a dict with the
            mean for each tensor.
        prior_mean: `"initial"`, or `None` for a prior around zero.
        seed: The seed of the run.
        interrupted: Whether the run was stopped before its end.
        notes: Sentences about anything unusual in the run.
        device: The device that the run computed on.
        device_name: That device's name.
        precision: The dtypes of the parameters.
        torch_version: The version of torch.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = copy.deepcopy(dict(values))

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_values", ()):
            return self._values[name]
        raise AttributeError(f"there is no setting {name!r}")

    def __repr__(self) -> str:
        shown = {key: v for key, v in self.items() if key not in _IN_SENTENCES and v is not None}
        # The wrapping must not part a name from its value.
        pairs = (f"{key}={_short(value)}".replace(" ", "\0") for key, value in shown.items())
        lines = textwrap.wrap(", ".join(pairs), 100, break_long_words=False, break_on_hyphens=False)
        return "\n".join([*lines, *self.get("notes", ())]).replace("\0", " ")


def _short(value: Any) -> str:
    if isinstance(value, Mapping):
        value = list(value.values())
    if not isinstance(value, list):
        return f"{value:.3g}" if isinstance(value, float) else str(value)
    if len(value) > _MOST_SHOWN and all(isinstance(item, int | float) for item in value):
        return f"{_short(min(value))} to {_short(max(value))}"
    return f"[{', '.join(map(_short, value))}]"
