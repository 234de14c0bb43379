"""The single file that holds a whole ensemble, with what is needed to predict from it."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from torch import nn

from bdl import _checks, _tensor_files, likelihoods
from bdl._files import StrPath
from bdl._tables import LAYOUT_VERSION, Layout
from bdl._verdict import Verdict
from bdl.ensemble import _sample
from bdl.ensemble._sample import FORMAT_VERSION, Entry
from bdl.ensemble._settings import Settings

_OPTIONS = {
    "Categorical": ("dim", "ignore_index"),
    "Bernoulli": (),
    "Gaussian": ("std", "outputs"),
    "Heteroscedastic": ("dim",),
    "Poisson": (),
}


def describe(likelihood: likelihoods.Likelihood | None, model: nn.Module) -> dict[str, Any] | None:
    if likelihood is None:
        return None
    name = type(likelihood).__name__
    place = next((path for path, module in model.named_modules() if module is likelihood), None)
    if name not in _OPTIONS or type(likelihood) is not getattr(likelihoods, name):
        return {"name": None, "attribute": place}
    options = {option: getattr(likelihood, option) for option in _OPTIONS[name]}
    return {"name": name, "options": options, "attribute": place}


class Report(NamedTuple):
    verdict: Verdict
    settings: Settings


def describe_report(report: Report | None) -> dict[str, Any]:
    if report is None:
        return {}
    verdict, settings = report
    found = {"problems": dict(verdict.problems), "checked": list(verdict.checked)}
    return {"verdict": found | {"assumes": list(verdict.assumes)}, "settings": dict(settings)}


def report_of(info: Mapping[str, Any], source: str) -> Report | None:
    if (found := info.get("verdict")) is None:
        return None
    try:
        problems, checked = dict(found["problems"]), tuple(found["checked"])
        verdict = Verdict(problems, checked, assumes=tuple(found["assumes"]))
        return Report(verdict, Settings(info["settings"]))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{source} is damaged: its verdict cannot be read") from None


def layout_of(info: Mapping[str, Any], source: str) -> Layout | None:
    if (described := info.get("layout")) is None:
        return None
    if isinstance(described, Mapping):
        _checks.version(f"the layout in {source}", described.get("version"), LAYOUT_VERSION)
    try:
        return Layout.from_description(described)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{source} is damaged: its columns cannot be read") from None


def shared_layout(layouts: list[Layout | None]) -> Layout | None:
    known = [layout for layout in layouts if layout is not None]
    if any(layout.describe() != known[0].describe() for layout in known):
        raise ValueError(
            "the ensembles were fitted to different columns or levels, so they cannot read the "
            "same inputs: fit them to the same columns, in the same order"
        )
    return known[0] if known else None


def check_same_likelihood(pairs: list[tuple[likelihoods.Likelihood | None, nn.Module]]) -> None:
    first, *others = (describe(*pair) for pair in pairs)
    for other in others:
        if other is not None and other != first:
            raise ValueError(
                "the ensembles have different likelihoods, and the merged one would use the first "
                "for all their samples: give them the same"
            )


def write(path: StrPath, entries: Iterable[Entry], settings: Mapping[str, Any]) -> None:
    tensors, info = _sample.to_record(entries)
    _tensor_files.write(path, "ensemble", FORMAT_VERSION, tensors, info | dict(settings))


def read(path: StrPath) -> tuple[list[Entry], dict[str, Any]]:
    tensors, info = _tensor_files.read(path, "ensemble", FORMAT_VERSION)
    return _sample.from_record(tensors, info, str(path)), info


def likelihood_of(
    info: Mapping[str, Any], model: nn.Module, path: StrPath
) -> likelihoods.Likelihood | None:
    if not (described := info.get("likelihood")):
        return None
    try:
        own = dict(model.named_modules()).get(described["attribute"])
        if isinstance(own, likelihoods.Likelihood):
            return own
        if described["name"] is not None:
            options = {
                option: described["options"][option] for option in _OPTIONS[described["name"]]
            }
            return getattr(likelihoods, described["name"])(**options)
    except (KeyError, TypeError):
        raise ValueError(f"{path} is damaged: its likelihood cannot be read") from None
    warn_of_missing(path, "likelihood")
    return None


def warn_of_missing(path: StrPath, argument: str) -> None:
    warnings.warn(
        f"{path} was saved with a {argument} of your own, which cannot be stored: give it "
        f"again, as {argument}=...",
        stacklevel=3,
    )
