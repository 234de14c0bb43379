"""Binds a model to its arguments, in the types, codes and precision with which it runs."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from pyro import distributions as dist
from pyro import poutine
from pyro.infer.reparam import ProjectedNormalReparam
from pyro.poutine.runtime import Message
from torch import Tensor

from bdl._devices import has_float64
from bdl._tensors import Tensors
from bdl.target._guards import FirstAccelerator
from bdl.target._labels import Labels
from bdl.target._precision import FineData
from bdl.target._preparing import Prepared, placed, prepare
from bdl.target._pyro.arguments import Arguments
from bdl.target._pyro.labels import along_plates, in_order_of_tables
from bdl.target._pyro.program import Program, filling, latent_values
from bdl.target._pyro.sites import Site
from bdl.target._pyro.supports import OnSphereError
from bdl.target._table import UnreadError
from bdl.target._watch import Watcher


@dataclasses.dataclass
class Binding:
    """`sites` are those of a run of `program` at typical values."""

    program: Program
    sites: list[Site]
    labels: Labels = dataclasses.field(default_factory=dict)
    blurred: list[str] = dataclasses.field(default_factory=list)  # data that need float64
    doubts: list[str] = dataclasses.field(default_factory=list)


def bind(arguments: Arguments) -> Binding:
    errors = {}
    for reach in arguments.reaches():
        try:
            arguments.convert(reach)
            binding = _bind(arguments, None)
        except Exception as error:  # the model's own, which is raised if no conversion serves
            errors[reach] = error
            continue
        if binding.blurred and has_float64(arguments.device):
            with contextlib.suppress(RuntimeError):  # it may close over float32 matrices
                return _bind(arguments, torch.float64)
        return binding
    raise errors[max(errors)]


def with_gaps(arguments: Arguments) -> list[str]:
    return [part.name for part in arguments.parts if part.values.isnan().any()]


def _bind(arguments: Arguments, dtype: torch.dtype | None) -> Binding:
    """Start again whenever the model asks for something that it lacks."""
    while True:
        try:
            return _attempt(arguments, dtype)
        except UnreadError as unread:
            arguments.read(*unread.args)
        except OnSphereError:
            if isinstance(arguments.model, _Unsphered):
                raise
            arguments.model = _Unsphered(arguments.model)


def _attempt(arguments: Arguments, dtype: torch.dtype | None) -> Binding:
    like = torch.zeros((), dtype=dtype, device=arguments.device)
    parts = arguments.parts
    if dtype is not None:
        parts = [dataclasses.replace(part, is_tensor=False) for part in parts]
    tensors = [part.values if part.is_tensor else placed(part, like) for part in parts]
    program = Program(arguments.bound(tensors), arguments.device, dtype)
    try:
        sites = _first_run(program)
        if all(part.is_tensor for part in parts):
            return Binding(program, sites, blurred=_fine_data(program, sites))
    except (IndexError, RuntimeError, TypeError) as error:
        if dtype is None and any(tensor.dtype is torch.float64 for tensor in tensors):
            with contextlib.suppress(RuntimeError):
                return _bind(arguments, torch.float64)
        sites = _run_with_other_types(arguments, program, tensors, like, error)
    prepared = _prepare(arguments, program, parts, sites, like)
    program.model = arguments.bound(prepared.tensors)
    sites = program.run_typically()
    rows = {id(t): names for t, names in zip(prepared.tensors, arguments.row_labels(), strict=True)}
    labels = along_plates(sites, prepared.labels, rows)
    blurred = prepared.blurred or _fine_data(program, sites)
    return Binding(program, sites, labels, blurred, prepared.doubts)


def _first_run(program: Program) -> list[Site]:
    """Priors that are written with numbers draw on the CPU, though the data may be elsewhere."""
    try:
        return program.run_typically()
    except RuntimeError:
        with FirstAccelerator() as seen, contextlib.suppress(RuntimeError):
            program.run_typically()
        if seen.device is None:
            raise
    program.latent_device = seen.device
    return program.run_typically()


def _run_with_other_types(
    arguments: Arguments, program: Program, tensors: list[Tensor], like: Tensor, error: Exception
) -> list[Site]:
    """The sites of a run in which failing operations are retried, or else the `error`."""
    sites: list[Site] = []
    watcher = Watcher(tensors, like)
    watcher.run(lambda *_: sites.extend(program.run_typically()), {})  # type: ignore[arg-type]
    if watcher.error is None:
        return sites
    for part, uses in zip(arguments.parts, watcher.uses, strict=True):
        if uses.too_short is not None:
            error.add_note(
                f"If {part.name} holds ID numbers, years or codes that start at 1, wrap it in "
                "bdl.Levels."
            )
    for name in with_gaps(arguments):
        error.add_note(f"{name} has missing values, so it came as floats with NaN.")
    raise error


def _prepare(
    arguments: Arguments, program: Program, parts: Any, sites: list[Site], like: Tensor
) -> Prepared:
    def density(values: Tensors, tensors: Sequence[Tensor]) -> Tensor:
        def finish(site: Site) -> None:
            site.score()
            if site.role == "derived" and site.value.requires_grad:
                # It is labelled as a variable is. The copy lets what lies behind it be found too.
                values[site.name], site.value = site.value, site.value.clone()

        bound = dataclasses.replace(program, model=arguments.bound(tensors))
        terms = (site.term for site in bound.run(filling(values), finish=finish))
        return torch.cat([term.flatten().to(like.device) for term in terms if term is not None])

    points = [latent_values(sites)]
    with contextlib.suppress(IndexError, RuntimeError, TypeError):  # the types are yet to be mended
        points.insert(0, program.generic_values())
    try:
        prepared = prepare(density, parts, points, like, {})
    except ValueError:
        if not any(part.may_be_numbers for part in parts):
            raise
        # A model that counts the levels of an ID, as with `max`, does not mean its values.
        parts = [dataclasses.replace(part, may_be_numbers=False) for part in parts]
        prepared = prepare(density, parts, points, like, {})
    if labels := in_order_of_tables(prepared.labels, parts, arguments.keys):
        return prepare(density, parts, points, like, labels)
    return prepared


def _fine_data(program: Program, sites: list[Site]) -> list[str]:
    """Whether float32 variables meet tensors in float64 that they cannot resolve."""
    values = latent_values(sites)
    is_double = any(site.term is not None and site.term.dtype is torch.float64 for site in sites)
    if not is_double or all(value.dtype is not torch.float32 for value in values.values()):
        return []
    with FineData() as seen:
        program.run(filling(values))
    return ["the float64 data"] if seen.found else []


class _Unsphered:
    """A model whose points on a sphere are computed from normal vectors."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with poutine.reparam(config=self._choose):
            return self._model(*args, **kwargs)

    @staticmethod
    def _choose(message: Message) -> Any:
        site = Site.of(message)
        is_wanted = site.role == "latent" and isinstance(site.base, dist.ProjectedNormal)
        return ProjectedNormalReparam() if is_wanted else None
