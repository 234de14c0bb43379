"""From the user's response, its options and the terms, to a model whose rows agree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from bdl import _checks
from bdl._reading import align, is_frame, label_names, read, row_labels
from bdl.laplace.nested._families import Binomial, Family, Gaussian, Poisson
from bdl.laplace.nested._hyper import Setting
from bdl.laplace.nested._model import Model
from bdl.laplace.nested._terms import Term, with_one_intercept

_OPTIONS = {"gaussian": "noise_sd", "poisson": "exposure", "binomial": "trials"}


def in_one_order(parts: dict[str, tuple[Any, Any]]) -> tuple[list[Any], Any]:
    """The parts with their rows matched by pandas' labels, and those labels in that order.

    A part is its values [row, ...], dense or sparse, and its row labels or `None`.
    """
    positions = {}
    for name, (values, labels) in parts.items():
        if labels is not None:
            positions[name] = (
                labels.to_series().to_frame("label").assign(row=range(len(labels)))["row"]
            )
        elif _varies(values):  # an intercept's rows are in every order
            positions[name] = np.arange(values.shape[0])
    orders = {name: np.asarray(order) for name, order in align(positions).items()}
    labelled = (labels for _, labels in parts.values() if labels is not None)
    ordered = [own[orders[name]] if name in orders else own for name, (own, _) in parts.items()]
    return ordered, label_names(next(labelled, None))


def _varies(values: Any) -> bool:
    return bool((values[1:] != values[:-1]).sum())


def _numbers(name: str, value: Any) -> np.ndarray:
    numbers = read(name, value, torch.float64, missing="keep").values.cpu().numpy()
    return numbers[:, 0] if is_frame(value) and numbers.shape[1] == 1 else numbers


def _check_terms(terms: Mapping[str, Term], rows: int) -> None:
    if not isinstance(terms, Mapping) or not terms:
        raise ValueError('terms must be a dict, such as {"beta": bdl.laplace.Fixed(x)}')
    for name, term in terms.items():
        if not isinstance(name, str) or "." in name or name == "noise":
            raise ValueError(f"a term's name must be text with no dot, and not 'noise': {name!r}")
        if not isinstance(term, Term):
            raise ValueError(f"{name!r} must be a Fixed, IID, AR1, RandomWalk or Besag term")
        if (own := term._design.shape[0]) != rows:
            raise ValueError(f"the term {name!r} has {own} rows, but y has {rows}")


def _family(
    likelihood: str,
    y: np.ndarray,
    sizes: np.ndarray,
    noise_sd: Setting,
    labels: tuple[Any, ...] | None,
) -> Family:
    """`sizes` are the exposures or the trials. Rows whose y is missing are not looked at."""
    if not (observed := ~np.isnan(y)).any():
        raise ValueError("every value of y is missing: at least one must be observed")

    def require(name: str, values: np.ndarray, fine: np.ndarray, what: str) -> None:
        if len(bad := np.flatnonzero(observed & ~fine)):
            row = bad[0] if labels is None else repr(labels[bad[0]])
            found = "missing" if np.isnan(values[bad[0]]) else f"{values[bad[0]]:g}"
            raise ValueError(
                f"{name} must hold {what}, but {name}[{row}] is {found} ({len(bad)} such rows): "
                "correct or remove them"
            )

    def require_counts(name: str, values: np.ndarray) -> None:
        fine = (values >= 0) & (values == values.round())
        require(name, values, fine, "counts, which are whole and not negative")

    if likelihood == "gaussian":
        return Gaussian(y[observed, None], noise_sd)
    require_counts("y", y)
    if likelihood == "poisson":
        require("exposure", sizes, sizes > 0, "positive numbers")
        return Poisson(y[observed, None], sizes[observed, None])
    require_counts("trials", sizes)
    require("y", y, y <= sizes, "no more successes than trials (which defaults to 1)")
    return Binomial(y[observed, None], sizes[observed, None])


def build_model(y: Any, terms: Mapping[str, Term], likelihood: str, **options: Any) -> Model:
    own = _OPTIONS[_checks.choice("likelihood", likelihood, tuple(_OPTIONS))]
    for option, value in options.items():
        if option != own and value is not None:
            raise ValueError(
                f"{option} does not apply to likelihood={likelihood!r}: change one of them"
            )
    if (response := _numbers("y", y)).ndim != 1 or not len(response):
        raise ValueError(f"y must have one value a row, got shape {list(response.shape)}")
    given = 1 if likelihood == "gaussian" or options[own] is None else options[own]
    if (sizes := _numbers(own, given)).shape not in ((), response.shape):
        raise ValueError(
            f"{own} must be one number or {len(response)}, got shape {list(sizes.shape)}"
        )
    _check_terms(terms, len(response))
    terms, sizes = with_one_intercept(dict(terms)), np.broadcast_to(sizes, response.shape)

    parts = {"y": (response, row_labels(y)), own: (sizes, row_labels(given))}
    parts |= {f"the term {name!r}": (t._design, t._row_labels) for name, t in terms.items()}
    (response, sizes, *designs), labels = in_one_order(parts)
    family = _family(likelihood, response, sizes, options["noise_sd"], labels)
    return Model(terms, designs, family, np.flatnonzero(~np.isnan(response)), labels)
