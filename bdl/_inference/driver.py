"""Runs a kernel, keeps its draws, and warns when they cannot be trusted."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from bdl import _checks
from bdl._errors import ConvergenceWarning
from bdl._progress import progress_bar
from bdl._tensors import element_names
from bdl.diagnostics import mixing
from bdl.draws import Draws

Tensors = dict[str, Tensor]

_MAX_R_HAT = 1.01
_MIN_ESS = 400
_MAX_ELEMENTS_CHECKED = 500


class Kernel(Protocol):
    def step(self, warming_up: bool) -> tuple[Tensors, Tensors]:
        """Move every chain once. Return the state and its stats, [chain, ...], never reused."""


@dataclass
class Plan:
    num_draws: int
    warmup: int
    chains: int
    thin: int
    progress: bool

    def __post_init__(self) -> None:
        for name, least in (("num_draws", 1), ("warmup", 0), ("chains", 1), ("thin", 1)):
            setattr(self, name, _checks.integer(name, getattr(self, name), least))


def _stack(records: list[Tensors]) -> Tensors:
    return {name: torch.stack([record[name] for record in records], 1) for name in records[0]}


def run(kernel: Kernel, plan: Plan, convert: Callable[[Tensors], Tensors] | None = None) -> Draws:
    """`convert` turns the kernel's states, [chain, draw, ...], into the user's variables."""
    kept: list[tuple[Tensors, Tensors]] = []
    steps = range(1 - plan.warmup, plan.num_draws * plan.thin + 1)
    try:
        with torch.no_grad():
            for step in progress_bar(steps, "sampling", plan.progress):
                record = kernel.step(step <= 0)
                if step > 0 and step % plan.thin == 0:
                    kept.append(record)
    except KeyboardInterrupt:
        if not kept:
            raise
        warnings.warn(f"interrupted: keeping {len(kept)} draws of each chain", stacklevel=3)
    states, stats = (_stack(list(column)) for column in zip(*kept, strict=True))
    return Draws(states if convert is None else convert(states), stats=stats)


def _problems(watched: Mapping[str, Tensor]) -> list[str]:
    chains, count = next(iter(watched.values())).shape[:2]
    if count < mixing.MIN_DRAWS:
        return [f"{count} draws a chain are too few to judge"]
    names = [e for name, values in watched.items() for e in element_names(name, values.shape[2:])]
    table = torch.cat([v.reshape(chains, count, -1).cpu().double() for v in watched.values()], -1)
    if (table == table[:, :1]).all():
        return ["the chains never moved"]
    if len(names) > _MAX_ELEMENTS_CHECKED:
        chosen = torch.linspace(0, len(names) - 1, _MAX_ELEMENTS_CHECKED, device="cpu").long()
        names, table = [names[index] for index in chosen], table[..., chosen]
    problems = []
    r_hat, index = mixing.r_hat(table).max(0)
    if r_hat > _MAX_R_HAT:
        problems.append(f"R-hat is {r_hat:.3f} for {names[index]}, above {_MAX_R_HAT}")
    size, index = torch.minimum(mixing.ess(table), mixing.ess(table, method="tail")).min(0)
    if size < (needed := min(_MIN_ESS, 100 * chains)):
        problems.append(
            f"the effective sample size (ESS) is {size:.0f} for {names[index]}, under {needed}"
        )
    return problems


def checked(draws: Draws, watched: Mapping[str, Tensor] | None = None) -> Draws:
    """Warn of divergences, and of poor mixing in the draws or in `watched` functions of them."""
    sentences = []
    if problems := _problems(draws if watched is None else watched):
        sentences.append(f"{' and '.join(problems)}: raise num_draws and warmup")
    if count := int(draws.stats.get("diverging", torch.zeros(())).sum()):
        sentences.append(
            f"{count} of the draws had divergences: raise target_accept, or reparameterise the "
            "model (non-centred, for a hierarchy)"
        )
    if sentences:
        warnings.warn("; ".join(sentences), ConvergenceWarning, stacklevel=3)
    return draws
