"""What a sampler's draws show of trouble, before any cause is looked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from bdl._labels import Labels, elements
from bdl.diagnostics import series
from bdl.draws import Draws

_MAX_R_HAT = 1.01
_MIN_ESS = 400
_MAX_ELEMENTS_CHECKED = 500
_DRAWS_CHECKED, _LEAST_DRAWS_CHECKED = 10_000, 1000  # of all chains, and of each


def _element_name(watched: Mapping[str, Tensor], labels: Labels, index: Tensor) -> str:
    """The name that a summary gives to one of all the elements."""
    names = [e for name, v in watched.items() for e in elements(name, v.shape[2:], labels)]
    return names[int(index)]


def _mixing_problems(watched: Mapping[str, Tensor], labels: Labels) -> list[str]:
    chains, count = next(iter(watched.values())).shape[:2]
    if count < series.MIN_DRAWS:
        return [f"{count} draws a chain are too few to judge"]
    # Thinning saves time on a long run, and hardly changes an ESS that is near the limit.
    stride = max(count // max(_DRAWS_CHECKED // chains, _LEAST_DRAWS_CHECKED), 1)
    thinned = (values[:, ::stride] for values in watched.values())
    table = torch.cat([v.reshape(*v.shape[:2], -1).cpu().double() for v in thinned], -1)
    if (table == table[:, :1]).all():
        return ["the chains never moved"]
    chosen = table.isfinite().all(1).all(0).nonzero()[:, 0]
    if not len(chosen):
        return []
    if len(chosen) > _MAX_ELEMENTS_CHECKED:
        evenly = torch.linspace(0, len(chosen) - 1, _MAX_ELEMENTS_CHECKED, device="cpu")
        chosen = chosen[evenly.long()]
    table = table[..., chosen]
    problems = []
    r_hat, index = series.r_hat(table).max(0)
    if r_hat > _MAX_R_HAT:
        name = _element_name(watched, labels, chosen[index])
        problems.append(f"R-hat is {r_hat:.3f} for {name}, above {_MAX_R_HAT}")
    size, index = torch.minimum(series.ess(table), series.ess(table, method="tail")).min(0)
    if size < (needed := min(_MIN_ESS, 100 * chains)):
        name = _element_name(watched, labels, chosen[index])
        problems.append(f"the effective sample size (ESS) is {size:.0f} for {name}, under {needed}")
    return problems


def _not_finite(draws: Draws) -> list[str]:
    total = draws.num_chains * draws.num_draws
    return [
        f"{name!r} is NaN or infinite in {count} of the {total} draws, which were kept: check the "
        "code that computes it"
        for name, values in draws.items()
        if (count := int((~values.isfinite()).reshape(total, -1).any(1).sum()))
    ]


@dataclass
class Symptoms:
    poor_mixing: list[str] = field(default_factory=list)
    not_finite: list[str] = field(default_factory=list)
    diverging: int = 0
    blocked: int = 0

    @classmethod
    def of(cls, draws: Draws, watched: Mapping[str, Tensor] | None) -> Self:
        diverging, blocked = (
            int(draws.stats[name].sum()) if name in draws.stats else 0
            for name in ("diverging", "blocked")
        )
        problems = _mixing_problems(*((draws, draws.labels) if watched is None else (watched, {})))
        return cls(problems, _not_finite(draws), diverging, blocked)

    @property
    def troubled(self) -> bool:
        return bool(self.poor_mixing or self.diverging or self.blocked)

    def sentences(self, *, explained: bool) -> list[str]:
        """Where a cause has `explained` them, the usual remedies would only mislead."""
        sentences = []
        if self.blocked:
            wall = ", so it has a wall: give the variable a constraint that ends there"
            sentences.append(
                f"{self.blocked} of the paths ended where the density is zero or NaN"
                f"{'' if explained else wall}. They were rejected, so if the density is meant to "
                "end there, the draws are still right, only slower to come"
            )
        if self.poor_mixing:
            sentences.append(
                f"{' and '.join(self.poor_mixing)}: {'if that remains, ' if explained else ''}"
                "raise num_draws and warmup"
            )
        if self.diverging:
            remedy = (
                ": raise target_accept, or reparameterise the model (non-centred, for a hierarchy)"
            )
            sentences.append(
                f"{self.diverging} of the draws had divergences{'' if explained else remedy}"
            )
        return sentences + self.not_finite
