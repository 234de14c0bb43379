"""Finding a way to sum out discrete sites, and proving that it gives the program's own density.

Code that was written for one value of a site can give nonsense, and no error, for many at once.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from bdl._tensors import Tensors
from bdl.target._pyro.elimination import Variable
from bdl.target._pyro.program import Program, filling
from bdl.target._pyro.sites import Site, agree
from bdl.target._pyro.summation import Summation, variable_of
from bdl.target._pyro.supports import transform_of

_MOST_BRANCHES = 128
_TRIALS = 3
_OTHER_METHODS = "use bbvi, or metropolis with a proposal"


def plan(program: Program, values: Tensors, names: list[str]) -> Summation:
    """Sum out `names`. `values` is a point with nothing special about it, such as zeros or ties."""
    sites = program.run(filling(values))
    nesting = max((site.term.ndim for site in sites if site.term is not None), default=0)
    summed = [site for site in sites if site.name in names]
    nesting = max(nesting, *(len(site.fn.batch_shape) for site in summed))
    variables, counts = [], {}
    for site in summed:
        try:
            variables.append(variable_of(site, nesting))
        except NotImplementedError:
            counts[site.name] = site.base
    starts = {name: values[name] for name in names}
    latent = {site.name for site in sites if site.role == "latent"}
    grouped = {site.name for site in summed if site.fn.event_shape != site.base.event_shape}
    problem: Exception | None = None
    for parallel, sequential, unsummed in _ways(variables, grouped):
        summation = Summation(program, starts, parallel, sequential, [*counts, *unsummed])
        try:
            _verify(summation, values, latent)
        except Exception as error:  # the user's code may fail in any way on the wider shapes
            problem = problem or (None if unsummed else error)
            continue
        if _are_used(summation, values, list(counts)):
            name = next((n for n in counts if _are_used(summation, values, [n])), min(counts))
            raise ValueError(
                f"{name!r} is discrete, and this method needs continuous variables. It cannot be "
                f"summed out, since Pyro cannot list the values of {counts[name]}: make it a "
                f"Categorical over a finite range, or {_OTHER_METHODS}"
            )
        if not _are_used(summation, values, unsummed):
            return summation
    cause = problem or f"{min(grouped)!r} is declared with to_event, and not in a plate"
    raise ValueError(
        f"{names[0]!r} is discrete, and this method needs continuous variables. The discrete "
        f"sites cannot be summed out: {cause}. Put each in a plate that also holds the sites that "
        "depend on it, write code that broadcasts (index with Vindex, and count dimensions from "
        f"the right), and mark long chains with pyro.markov; or {_OTHER_METHODS}."
    ) from problem


def _ways(
    variables: list[Variable], grouped: set[str]
) -> Iterator[tuple[list[Variable], list[Variable], list[str]]]:
    """The parallel and the sequential variables, and the names of those left loose, to try."""
    single = {variable.name for variable in variables if not variable.plates}
    every = {variable.name for variable in variables}
    grouped = grouped & every
    for by_turns in dict.fromkeys(map(frozenset, (grouped, grouped | single, every))):
        sequential = [variable for variable in variables if variable.name in by_turns]
        if _log_branches(sequential) > math.log(_MOST_BRANCHES) + 1e-9:
            break
        yield [variable for variable in variables if variable.name not in by_turns], sequential, []
    if grouped:  # perhaps nothing depends on them, as on missing rows of answers
        yield [variable for variable in variables if variable.name not in grouped], [], [*grouped]


def _log_branches(variables: list[Variable]) -> float:
    return sum(math.prod(v.batch) * math.log(len(v.values)) for v in variables)


def _are_used(summation: Summation, values: Tensors, names: list[str]) -> bool:
    """Whether any term depends on these loose sites, at any value of the summed ones."""
    fill = filling(values)
    for fixed in summation.branches if names else []:
        before = summation.run(fill, fixed)
        for most in 0, 1, 5, 1000:
            others = {n: torch.randint_like(values[n], (most + 1) // 2, most + 1) for n in names}
            try:
                pairs = zip(before, summation.run(fill, fixed | others), strict=True)
                if not all(agree(old.term, new.term) for (old, _), (new, _) in pairs):
                    return True
            except (IndexError, KeyError, RuntimeError, ValueError):
                return True
    return False


def _verify(summation: Summation, values: Tensors, latent: set[str]) -> None:
    """Compare each table, at some values of its variables, with a plain run at those values."""
    fill = filling(values)
    for fixed in summation.branches:
        results = summation.run(fill, fixed)
        if odd := latent ^ {site.name for site, _ in results if site.role == "latent"}:
            raise ValueError(f"the site {min(odd)!r} exists for only some of their values")
        for site, _ in results:
            if site.role == "latent" and site.name not in summation.loose:
                _check_support(summation, site, values[site.name])
        for trial in range(_TRIALS * bool(summation.parallel)):
            chosen = {v.name: _some_index(v, trial) for v in summation.parallel}
            plain = fixed | {v.name: summation.value(v, chosen[v.name]) for v in summation.parallel}
            for (site, factor), (twin, _) in zip(results, summation.run(fill, plain), strict=True):
                if not agree(site.term if factor is None else factor.at(chosen).table, twin.term):
                    raise ValueError(
                        f"the density of {site.name!r} changes when they take all their values at "
                        "once"
                    )
    summation.log_prob(fill)


def _some_index(variable: Variable, trial: int) -> Tensor:
    """Random, but the first two trials are sure to try two values of a single variable."""
    count, device = len(variable.values), variable.values.device
    if trial < 2 and not variable.plates:
        return torch.full(variable.batch, (count - 1) * trial, device=device)
    return torch.randint(count, variable.batch, device=device)


def _check_support(summation: Summation, site: Site, value: Tensor) -> None:
    if site.is_summed:
        known = next(v for v in summation.parallel + summation.sequential if v.name == site.name)
        is_fixed = len(site.base.enumerate_support(expand=False)) == len(known.values)
    else:
        transform = transform_of(site.name, site.base)
        is_fixed = transform(transform.inv(value)).shape == value.shape
    if not is_fixed:
        raise ValueError(f"the support of {site.name!r} depends on them")
