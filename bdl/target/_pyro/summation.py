"""Summing discrete sites out of a program, and drawing them afterwards."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bdl._tensors import Tensors
from bdl.target._pyro.elimination import Factor, Variable, eliminate, log_sum, pick
from bdl.target._pyro.program import Fill, Program
from bdl.target._pyro.sites import Site, total


def variable_of(site: Site, nesting: int) -> Variable:
    batch = tuple(site.base.batch_shape)
    values = site.base.enumerate_support(expand=False)
    values = values.reshape(len(values), *site.base.event_shape).to(site.value)
    return Variable(site.name, values, (1,) * (nesting - len(batch)) + batch)


@dataclasses.dataclass
class Summation:
    """Three kinds of sites, whose `starts` give their shapes.

    - `parallel` ones take all their values in one run, each along a dimension left of the batch.
    - `sequential` ones take a run for each combination, so the program may branch on them.
    - `loose` ones have nothing that depends on them, so their probabilities add up to one.
    """

    program: Program
    starts: Tensors
    parallel: list[Variable]
    sequential: list[Variable]
    loose: list[str]

    def __post_init__(self) -> None:
        # Inner plates must go first. Late sites before early ones keeps the tables small.
        self.parallel = sorted(self.parallel, key=lambda variable: len(variable.plates))[::-1]
        options = []
        for variable in self.sequential:
            counts = [range(len(variable.values))] * math.prod(variable.batch)
            indices = torch.tensor([*itertools.product(*counts)], device=variable.values.device)
            options.append([self.value(variable, index) for index in indices])
        names = [variable.name for variable in self.sequential]
        self.branches = [dict(zip(names, row, strict=True)) for row in itertools.product(*options)]

    def value(self, variable: Variable, index: Tensor) -> Tensor:
        return variable.values[index.reshape(-1)].reshape(self.starts[variable.name].shape)

    def run(
        self, fill: Fill, fixed: Tensors, rows: Sequence[Tensor] = ()
    ) -> list[tuple[Site, Any]]:
        """Each site, with its `Factor` if it depends on a parallel site that is not `fixed`."""
        dims = _Dimensions({variable.name: variable for variable in self.parallel})
        factors = []

        def fill_all(site: Site) -> None:
            site.is_summed = site.name in self.starts
            if site.name in self.loose:
                site.value, site.own_mask = fixed.get(site.name, self.starts[site.name]), False
            elif site.name in fixed:
                site.value = fixed[site.name]
            elif site.is_summed:
                site.value = dims.allocate(site)
            else:
                fill(site)

        def finish(site: Site) -> None:
            site.allow_zero_rate()
            site.score()
            factors.append(dims.factor(site))

        return list(zip(self.program.run(fill_all, rows, finish), factors, strict=True))

    def _branch(
        self, fill: Fill, fixed: Tensors, rows: Sequence[Tensor]
    ) -> tuple[Any, list[Factor]]:
        results = self.run(fill, fixed, rows)
        # A site with a factor leaves only its Jacobian here.
        rest = total(
            site if f is None else dataclasses.replace(site, term=None) for site, f in results
        )
        if not self.parallel:
            return rest, []
        factors = (factor for _, factor in results if factor is not None)
        scales = {site.name: site.scale for site, _ in results}
        summed, conditionals = eliminate(self.parallel, factors, scales)
        return rest + summed, conditionals

    def log_prob(self, fill: Fill, rows: Sequence[Tensor] = ()) -> Tensor:
        totals = [self._branch(fill, fixed, rows)[0] for fixed in self.branches]
        return log_sum(totals) if len(totals) > 1 else totals[0]

    def draw(self, fill: Fill) -> Tensors:
        """The parallel and sequential sites, from their joint distribution given the others."""
        totals, options = [], []
        for fixed in self.branches:
            log_prob, conditionals = self._branch(fill, fixed, ())
            chosen: Tensors = {}
            for variable, factor in zip(self.parallel[::-1], conditionals[::-1], strict=True):
                chosen[variable.name] = pick(factor.at(chosen).table)
            options.append(fixed | {v.name: self.value(v, chosen[v.name]) for v in self.parallel})
            totals.append(log_prob)
        if len(options) == 1:
            return options[0]
        index = pick(torch.stack(totals))[None]
        return {name: torch.stack([o[name] for o in options])[index][0] for name in options[0]}


class _Dimensions:
    """Hands out the dimensions left of the batch, and takes back those that are out of reach."""

    def __init__(self, variables: dict[str, Variable]) -> None:
        self._variables = variables
        self._nesting = max((len(variable.batch) for variable in variables.values()), default=0)
        self._occupants: list[Site] = []  # from right to left

    def allocate(self, site: Site) -> Tensor:
        free = (place for place, old in enumerate(self._occupants) if not _reaches(site, old))
        place = next(free, len(self._occupants))
        self._occupants[place : place + 1] = [site]
        values = self._variables[site.name].values
        return values.reshape(len(values), *[1] * (place + self._nesting), *values.shape[1:])

    def factor(self, site: Site) -> Factor | None:
        if site.term is None or not self._occupants:
            return None
        width = len(self._occupants)
        if site.term.ndim > width + self._nesting:
            raise ValueError(f"{site.name!r} has more dimensions than its plates explain")
        shape = (1,) * (width + self._nesting - site.term.ndim) + tuple(site.term.shape)
        pairs = zip(reversed(self._occupants), shape, strict=False)
        sizes = {occupant.name: size for occupant, size in pairs if size > 1 or occupant is site}
        if any(size != len(self._variables[name].values) for name, size in sizes.items()):
            raise ValueError(f"{site.name!r} does not keep the values of a discrete site apart")
        if not sizes:
            return None
        return Factor(tuple(sizes), site.term.reshape(*sizes.values(), *shape[width:]))


def _reaches(site: Site, old: Site) -> bool:
    """Whether `site`, or a later one, may depend on `old`."""
    steps = {frame.name: frame.counter for frame in site.frames if frame.dim is None}
    if any(steps.get(frame.name, frame.counter) != frame.counter for frame in old.frames):
        return False  # another turn of a sequential plate
    scope, depth = site.infer.get("_markov_scope"), old.infer.get("_markov_depth")
    return scope is None or depth is None or scope[old.name] == depth
