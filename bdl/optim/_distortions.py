"""What a sampler has noticed that makes it target something other than the posterior."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from torch import Tensor, nn

from bdl import _padding
from bdl.optim import _options
from bdl.optim._clipping import ClippingDetector
from bdl.optim._gathering import is_moving
from bdl.optim._layout import PLAIN_TYPES
from bdl.optim._options import Group

_MOST_GAPS = 10  # a parameter that loses its gradient more often is not just being frozen
_SGD_ONLY = {"nesterov", "dampening", "maximize"}
_ON_PURPOSE = 'if you mean it, write "prior_std": None beside the group\'s weight_decay'
_EMBEDDING_OPTIONS = {
    "max_norm": "rewrites its rows outside the sampler",
    "scale_grad_by_freq": "gives a gradient that is not the loss's",
}


def _prior(group: Group) -> str:
    name = "weight_decay" if group["prior_std"] is None else "prior_std"
    return f"{name}={group[name]:g}"


class Distortions:
    """Collects the findings of one sampler, and warns once of each."""

    _shared_memory: str | None = None  # set here, since earlier pickles lack it

    def __init__(self) -> None:
        self.bare_groups: set[int] = set()  # those given with a weight_decay and no prior_std
        self._warned: set[str] = set()
        self._clipping = ClippingDetector()
        self._imposed_priors: dict[int, str] = {}  # by the group's number
        self._layers: dict[Tensor, dict[str, str]] = {}
        self._absent: set[Tensor] = set()
        self._gaps: Counter[Tensor] = Counter()
        self._intermittent: str | None = None

    def _warn(self, key: str, message: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            warnings.warn(message, stacklevel=3)

    def note_priors(self, groups: list[Group], defaults: Group) -> None:
        """Look for groups whose own `weight_decay` has pushed out the constructor's prior."""
        bare = self.bare_groups
        if not (requested := _options.weight_decay(defaults)):
            return
        used = {number for number, group in enumerate(groups) if group["params"]}
        replaced = [n for n in sorted(bare & used) if groups[n]["weight_decay"] != requested]
        if used <= bare:  # as frameworks write their groups
            self._imposed_priors = {number: _prior(groups[number]) for number in replaced}
            self._warn_of(self._replaced_prior(groups, defaults))
        elif flat := [number for number in replaced if not groups[number]["weight_decay"]]:
            self._warn(
                "flat_prior",
                f"Group {flat[0]} has weight_decay=0, so its prior is flat in place of the "
                f"sampler's {_prior(defaults)}: leave that key out, or, {_ON_PURPOSE}.",
            )

    def note_layers(self, model: nn.Module, groups: list[Group]) -> None:
        for layer in _padding.embeddings(model):
            findings = {
                option: f"An embedding with {option} {effect}, so its weights do not follow the "
                f"posterior: build it without {option}, or freeze it."
                for option, effect in _EMBEDDING_OPTIONS.items()
                if getattr(layer, option, None)
            }
            if findings:
                self._layers |= dict.fromkeys(layer.parameters(), findings)
        self._warn_of(self._sampled_layers(groups))

    def note_step(
        self, groups: list[Group], absent: set[Tensor], name: Callable[[Tensor], str]
    ) -> None:
        """Look at a step that is about to sample. `absent` holds what has lost its gradient."""
        if absent or self._absent:
            self._gaps.update(self._absent - absent)
            self._absent = absent
            if not self._intermittent and self._gaps.total():
                self._note_gaps(name)
        if self._clipping.observe(groups) and (message := self._clipping.finding(groups)):
            self._warn("clipped", message)

    def note_memory(self, params: list[Tensor], name: Callable[[Tensor], str]) -> None:
        """Look for two sampled parameters that begin at one address."""
        self._shared_memory = None
        owners: dict[int, Tensor] = {}
        for param in params:
            if type(param) in PLAIN_TYPES and is_moving(param) and param.numel():
                owner = owners.setdefault(param.data_ptr(), param)
                if owner is not param and not param.is_meta:
                    self._shared_memory = (
                        f"The memory of {name(owner)} is also that of {name(param)}, so it gets "
                        "the prior and the noise twice: tie weights by assigning the parameter "
                        "itself, as in b.weight = a.weight, and not its data."
                    )
                    self._warn("shared_memory", self._shared_memory)

    def _note_gaps(self, name: Callable[[Tensor], str]) -> None:
        ((param, gaps),) = self._gaps.most_common(1)
        if gaps >= _MOST_GAPS:
            self._intermittent = (
                f"Only some steps give {name(param)} a gradient, and the others skip its prior and "
                "noise too, which makes its samples lie too close together: call "
                "zero_grad(set_to_none=False), or give it a gradient of zeros in those steps."
            )
            self._warn("intermittent_gradient", self._intermittent)

    def note_options(self, groups: list[Group], defaults: Group) -> None:
        unknown = _SGD_ONLY if "momentum" in defaults else _SGD_ONLY | {"momentum"}
        for group in groups:
            if group["prior_std"] and group["weight_decay"]:
                self._warn_of(self._ignored_prior(groups))
            for option in group.keys() & unknown:
                if group[option]:
                    self._warn(option, f"This sampler ignores a group's {option}: remove it.")

    def _replaced_prior(self, groups: list[Group], defaults: Group) -> Iterator[tuple[str, str]]:
        imposed = self._imposed_priors.items()
        if still := [
            f"group {n} has {prior}" for n, prior in imposed if _prior(groups[n]) == prior
        ]:
            message = (
                f"The prior {_prior(defaults)} is replaced by the groups' own weight_decay "
                f"({', '.join(still[:3])}; 0 is a flat prior), as when a Hugging Face Trainer or "
                "timm writes the groups: build the sampler from model.parameters() (a Trainer "
                f"takes it as optimizers=(sampler, None)), or, {_ON_PURPOSE}."
            )
            yield "prior_replaced", message

    def _ignored_prior(self, groups: list[Group]) -> Iterator[tuple[str, str]]:
        for number, group in enumerate(groups):
            if group["prior_std"] is not None and group["weight_decay"]:
                message = (
                    f"Group {number} now has both a prior_std and a weight_decay, and the "
                    "weight_decay is ignored: set prior_std to None or weight_decay to 0."
                )
                yield "weight_decay_ignored", message

    def _sampled_layers(self, groups: list[Group]) -> Iterator[tuple[str, str]]:
        for group in groups if self._layers else ():
            for param in group["params"]:
                if param.requires_grad:
                    yield from self._layers.get(param, {}).items()

    def _warn_of(self, findings: Iterable[tuple[str, str]]) -> None:
        for key, message in findings:
            self._warn(key, message)

    def current(
        self, groups: list[Group], defaults: Group, others: dict[str, str]
    ) -> dict[str, str]:
        """All that holds now, with what `others` have found. This may wait for the device."""
        found = others | dict(self._replaced_prior(groups, defaults))
        found.update(self._ignored_prior(groups))
        found.update(self._sampled_layers(groups))
        if self._intermittent:
            found["intermittent_gradient"] = self._intermittent
        if self._shared_memory:
            found["shared_memory"] = self._shared_memory
        if message := self._clipping.finding(groups):
            found["clipped"] = message
        self._warn_of(found.items())
        return found
