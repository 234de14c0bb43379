"""What schedules leave with a sampler, so that it is saved and loaded with the sampler."""

from dataclasses import dataclass, field
from typing import Any

from bdl.optim._options import Group


def set_exploring(groups: list[Group], exploring: bool) -> None:
    """Run the groups at temperature 0, or give them their temperature back."""
    for group in groups:
        if "exploring" not in group or not (exploring or group["exploring"]):
            continue
        # A temperature that was set while exploring is the one to come back to.
        if not group["exploring"] or group["temperature"]:
            group["sampling_temperature"] = group["temperature"]
        group["temperature"] = 0.0 if exploring else group["sampling_temperature"]
        group["exploring"] = exploring


def is_scheduled(groups: list[Group]) -> bool:
    """Whether any scheduler has been built on the groups."""
    return "initial_lr" in groups[0]


@dataclass
class ScheduleRecord:
    progress: dict[str, dict[str, Any]] = field(default_factory=dict)  # by schedule
    # Nothing tells a schedule that another has taken over, so exploring ends unless it is renewed.
    explores_until: int | None = None
    # The step of a loaded state that was scheduled and has no record. Its schedules began at 0.
    unrecorded_at: int | None = None

    @classmethod
    def missing(cls, groups: list[Group]) -> "ScheduleRecord":
        return cls(unrecorded_at=groups[0]["num_steps"] if is_scheduled(groups) else None)

    def end_lapsed_exploration(self, groups: list[Group], step: int) -> None:
        if self.explores_until is not None and step > self.explores_until:
            self.explores_until = None
            set_exploring(groups, False)
