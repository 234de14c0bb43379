"""What `sample` asks of a way of sampling, and what it gets back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from bdl.diagnostics import Reading
from bdl.ensemble import Ensemble


@dataclass(frozen=True)
class Request:
    """The user's choices, already checked. `None` leaves the choice to the route."""

    chains: int | None = None  # over all ranks
    epochs: int | None = None  # passes over the data for each chain, any search included
    prior_std: float | None = None
    prior_mean: str | None = None  # "initial", or None for zero
    temperature: float | None = None
    batch_size: int | None = None
    seed: int = 0  # the same on all ranks
    rank: int = 0
    ranks: int = 1
    is_local: bool = False  # the run has the budget and the search of a trained network

    def own_chains(self, default: int) -> range:
        """The numbers of this rank's chains. Every rank has at least one."""
        total = self.chains or max(default, self.ranks)
        return range(self.rank, total, self.ranks)


@dataclass(frozen=True)
class Outcome:
    """One rank's result. `sample` gathers the ensembles, and judges the mixing itself.

    `settings` holds what was chosen, as JSON can: at least `method`, `epochs`, `temperature` and
    `prior_std`. `notes` are sentences that are printed with them, such as the recoveries made.
    `problems`, `checked` and `readings` join the verdict.
    """

    ensemble: Ensemble
    settings: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    problems: dict[str, str] = field(default_factory=dict)
    readings: Mapping[str, Reading] = field(default_factory=dict)
    checked: list[str] = field(default_factory=list)


class Route(Protocol):
    """It is built from a `Problem` and a `Request`, and advanced until `done` reaches `epochs`.

    The global generators are seeded for the rank, and are saved in a checkpoint with the state.
    """

    epochs: int

    @property
    def done(self) -> float:
        """The epochs spent so far."""

    def advance(self) -> dict[str, float]:
        """Work for a moment, and return scalars to log."""

    def state_dict(self) -> dict[str, Any]:
        """The state between two calls of `advance`, for `torch.load(weights_only=True)`."""

    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    def finish(self) -> Outcome:
        """What there is so far, also if Ctrl-C has cut `advance` short.

        If no sample has been kept yet, each chain's present weights stand in, and `problems` says
        under `"burn_in"` that they are no posterior.
        """
