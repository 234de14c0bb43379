"""The verdict of simulation-based calibration."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "pass": "No miscalibration found.",
    "fail": "The fit is not calibrated:",
    "inconclusive": "The calibration is inconclusive, which is not a pass:",
}
_FEWEST_SIMULATIONS = 30
_FEWEST_DRAWS = 10
_MOST_LISTED = 10
_MOST_PANELS = 24


def _faults(ranks: np.ndarray) -> tuple[str, ...]:
    """How ranks that are not uniform depart from it, judged by their normal scores."""
    from scipy import special

    scores, count = special.ndtri(ranks.clip(1e-9, 1 - 1e-9)), len(ranks)
    shift = scores.mean() * count**0.5 / max(scores.std(), 0.1)
    # A large bias piles the ranks up at one end, so "too wide" is judged around zero.
    evidence = {
        "biased low": shift,
        "biased high": -shift,
        "too narrow": (scores.var() - 1) * (count / 2) ** 0.5,
        "too wide": -np.log(np.square(scores).mean()) * (count / 2) ** 0.5,
    }
    needed = np.clip(max(evidence.values()), 2, 3)  # standard errors
    return tuple(f for f, errors in evidence.items() if errors >= needed) or ("wrong in shape",)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def _quoted(messages: dict[int, str]) -> str:
    index, message = next(iter(messages.items()))
    return f'The first, number {index}, said "{" ".join(message.split())[:300]}".'


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SbcResult:
    """What `sbc` found. It prints as a verdict, and is true only if the fit passes.

    Attributes:
        ranks: For each quantity, the share of the draws below the truth in each finished fit.
        num_draws: How many draws each of those fits had after thinning.
        failures: The exception of each fit that raised one, under its simulation's number.
        warnings: The warnings of each fit that gave any, under its simulation's number.
        untested: The reason for each quantity that could not be tested.
        false_alarm_rate: The rate that `sbc` was given.
        has_derived: Whether the log-likelihood or any of `quantities` was tested.
    """

    ranks: dict[str, Tensor]
    num_draws: Tensor
    failures: dict[int, str]
    warnings: dict[int, str]
    untested: dict[str, str]
    false_alarm_rate: float
    has_derived: bool

    @functools.cached_property
    def p_values(self) -> dict[str, float]:
        """Each quantity's p-value for uniform ranks, times the number of quantities."""
        from bdl.diagnostics._sbc.uniformity import Uniformity

        test, count = Uniformity(len(self.num_draws)), len(self.ranks)
        return {name: min(count * test.p_value(r.numpy()), 1.0) for name, r in self.ranks.items()}

    @functools.cached_property
    def problems(self) -> dict[str, tuple[str, ...]]:
        """The faults of each quantity that fails, the clearest quantity first.

        They are `"biased high"`, `"biased low"`, `"too narrow"`, `"too wide"` and, where it is none
        of those, `"wrong in shape"`.
        """
        failing = [
            name for name in self._worst_first() if self.p_values[name] <= self.false_alarm_rate
        ]
        return {name: _faults(self.ranks[name].numpy()) for name in failing}

    def _worst_first(self) -> list[str]:
        return sorted(self.ranks, key=self.p_values.__getitem__)

    def _doubts(self) -> list[str]:
        """The reasons why finding no fault is not yet a pass."""
        count, draws, doubts = len(self.num_draws), int(self.num_draws.median()), []
        if self.failures:
            doubts.append(
                f"{len(self.failures)} of {count + len(self.failures)} fits failed, so nothing is "
                f"known of data like theirs. {_quoted(self.failures)}"
            )
        if count < _FEWEST_SIMULATIONS:
            doubts.append(f"{count} simulations are too few: run {_FEWEST_SIMULATIONS} or more.")
        if draws < _FEWEST_DRAWS:
            doubts.append(
                f"Half of the fits had at most {draws} effective draws, which show little: run "
                "each for longer."
            )
        if not self.ranks:
            doubts.append("No quantity could be tested.")
        return doubts

    @property
    def status(self) -> str:
        """`"pass"`, `"fail"`, or `"inconclusive"`, which is not a pass."""
        return "fail" if self.problems else "inconclusive" if self._doubts() else "pass"

    def __bool__(self) -> bool:
        return self.status == "pass"

    def _sentence(self, name: str) -> str:
        ranks = self.ranks[name].numpy()
        return (
            f"{name} is {' and '.join(self.problems[name])}: the truth was below its median in "
            f"{(ranks < 0.5).mean():.0%} of the fits, and inside its 90% interval in "
            f"{(abs(ranks - 0.5) < 0.45).mean():.0%} (p = {self.p_values[name]:.1g})."
        )

    def _notes(self) -> list[str]:
        count, notes = len(self.num_draws), []
        if self.warnings:
            notes.append(f"{len(self.warnings)} of {count} fits warned. {_quoted(self.warnings)}")
        for reason in dict.fromkeys(self.untested.values()):
            names = [name for name, own in self.untested.items() if own == reason]
            notes.append(f"Not tested, being {reason}: {_listed(names)}.")
        if not self.has_derived and not self.problems:
            notes.append(
                "A fit that ignores the data would pass too: add the log-likelihood to quantities."
            )
        return notes

    def __repr__(self) -> str:
        failing = list(self.problems)
        points = [self._sentence(name) for name in failing[:_MOST_LISTED]]
        if rest := failing[_MOST_LISTED:]:
            points.append(f"Also failing: {_listed(rest)}.")
        checked = (
            f"({len(self.ranks) - len(failing)} of {len(self.ranks)} quantities pass; "
            f"{len(self.num_draws)} simulations; a median of {int(self.num_draws.median())} draws "
            f"each; false alarms at most {100 * self.false_alarm_rate:g}%)"
        )
        lines = [f"- {point}" for point in points + self._doubts()]
        return "\n".join([_TITLES[self.status], *lines, checked, *self._notes()])

    def plot(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Draw how far each quantity's ranks are from uniform.

        The line is the ranks' empirical distribution function minus the uniform one. A quantity
        fails if its line leaves the grey band.

        Args:
            names: The variables, or elements such as `"beta[0]"`, to show. By default they are the
                twelve worst quantities. A figure holds at most 24.
        """
        from bdl.diagnostics._sbc import figure

        shown = self._worst_first()[: _MOST_PANELS // 2]
        shown = [name for name in self.ranks if name in shown] if names is None else []
        for wanted in [names] if isinstance(names, str) else names or []:
            if not (own := [n for n in self.ranks if n == wanted or n.startswith(f"{wanted}[")]):
                raise KeyError(f"there is no {wanted!r} among {_listed(list(self.ranks))}")
            shown += own
        if not 0 < len(shown) <= _MOST_PANELS:
            raise ValueError(f"a figure holds 1 to {_MOST_PANELS} quantities, not {len(shown)}")
        ranks = {name: self.ranks[name].numpy() for name in shown}
        return figure.panels(ranks, self.problems, self.false_alarm_rate / len(self.ranks))
