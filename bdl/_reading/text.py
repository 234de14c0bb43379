"""Text that a reader of CSV files has left in the place of numbers or of gaps, or untidy."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from bdl._reading.frames import listed
from bdl._warning import warn

# In lower case. "none" is left out, since it is often a real level, as of a treatment.
_MARK = re.compile(r"|\?|\.\.?|#?n/?a|n\.a\.|<na>|nan|null|\\n|#[a-z/0]+!")
# Also as they are written for people: 1,5 or $1,200 or 12% or <0.05.
_NUMBER = re.compile(r"[<>]?[-+$€£]{0,2}(\d[\d.,]*|\.\d+)([eE][-+]?\d+)?\s?[%€]?")
_MOST_NUMERALS = 10  # so many may well be the names of groups


def spells_number(label: Any) -> bool:
    return _NUMBER.fullmatch(str(label).strip()) is not None


def _is_mark(label: Any) -> bool:
    return _MARK.fullmatch(str(label).strip().lower()) is not None


def is_misread(labels: Sequence[Any]) -> bool:
    """Whether they are numbers and marks of missing values, and nothing else."""
    others = [label for label in labels if not spells_number(label)]
    return 0 < len(others) < len(labels) and all(map(_is_mark, others))


def check_marks(name: str, labels: Sequence[Any]) -> None:
    """Among numbers, a mark such as "?" is a gap. Among words it may be a level: "NA" can be."""
    if not (marks := list(filter(_is_mark, labels))):
        return
    remedy = "read the file with na_values= in pandas, or null_values= in Polars"
    if is_misread(labels):
        raise ValueError(
            f"{name} is text that holds numbers and {marks}. If that marks a missing value, "
            f"{remedy}; if these are all labels, give the column a categorical type."
        )
    warn(
        f"{name} holds {listed(marks)}, which is taken for a level like any other. If it marks a "
        f"missing value, {remedy}; if it is a level, give the column a categorical type."
    )


def check_spellings(name: str, labels: Sequence[Any]) -> None:
    """Case may tell levels apart, as it does genotypes, but nobody means what cannot be seen."""
    first: dict[str, Any] = {}
    for label in labels:
        twin = first.setdefault(unicodedata.normalize("NFC", str(label)).strip(), label)
        if twin != label:
            warn(
                f"{name} holds both {twin!a} and {label!a}, which are taken for two levels: write "
                "them alike, as with str.strip() or str.normalize('NFC')"
            )
            return


def refuse_numerals(name: str, labels: Sequence[Any]) -> None:
    """A column of measurements must not become an indicator for each of its values."""
    if sum(map(spells_number, labels)) > max(_MOST_NUMERALS, 0.8 * len(labels)):
        raise ValueError(
            f"{name} is text that holds numbers, such as {listed(labels, 3)}: "
            "convert it to numbers, or to a categorical type if they are labels"
        )
