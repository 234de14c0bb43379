"""How a network's budget is shared between the stages of a run."""

from dataclasses import dataclass

from bdl.sampling._minibatch._chain import Setting
from bdl.sampling._minibatch._cycles import Cycles
from bdl.sampling._route import Request

_STRIDE_STEPS, _STRIDE_FROM = 40, 800
_WARM_UP_SHARE, _SHORT_WARM_UP = 0.15, 100
_SEARCH_SHARE, _MOST_ROUNDS = 0.3, 4
_SHORTEST_TRIAL, _GOOD_TRIAL = 40, 500
_FEWEST_CYCLES, _MOST_CYCLES, _GOOD_CYCLE = 5, 20, 600
_FAITHFUL_CYCLES, _FAITHFUL_SAMPLES = 5, 40


def faithful_cycles(steps: int, most_samples: int) -> Cycles:
    count = max(min(_FAITHFUL_CYCLES, steps // _GOOD_CYCLE), 1)
    length = max(steps // count, 1)
    samples = min(_FAITHFUL_SAMPLES, most_samples // count, length // 20)
    return Cycles(length, count, True, max(samples, 1))


@dataclass(frozen=True)
class Plan:
    stages: list[str]
    lengths: dict[str, int]  # in steps, of one cycle of each stage but the last
    is_faithful: bool

    def sampling(self, steps: int, most_samples: int) -> Cycles:
        """The cycles of the last stage, which gets the `steps` that are left."""
        if self.is_faithful:
            return faithful_cycles(steps, most_samples)
        count = min(max(steps // _GOOD_CYCLE, _FEWEST_CYCLES), _MOST_CYCLES)
        count = max(min(count, steps // _SHORTEST_TRIAL), 1)
        return Cycles(max(steps // count, 1), count)

    def problems(self) -> dict[str, str]:
        if (steps := self.lengths["warm_up"]) >= _SHORT_WARM_UP:
            return {}
        return {"burn_in": f"the budget leaves only {steps} steps to burn in: raise epochs"}


@dataclass(frozen=True)
class Preset:
    """Takes a plan's place for a trained network, whose setting is known and needs no warm-up."""

    setting: Setting
    cycles: Cycles

    def sampling(self, steps: int, most_samples: int) -> Cycles:
        return self.cycles

    def problems(self) -> dict[str, str]:
        if (steps := self.cycles.steps) >= _SHORT_WARM_UP:
            return {}
        return {"burn_in": f"the budget leaves only {steps} steps to sample: raise epochs"}


def plan_for(request: Request, steps: int, can_hold_out: bool) -> Plan:
    trials = 2 + 2 * (request.prior_std is None) + 2 * (request.temperature is None)
    search = int(_SEARCH_SHARE * steps * trials / 6)
    rounds = min(max(search // (trials * _GOOD_TRIAL), 1), _MOST_ROUNDS)
    lengths = {
        "stride": _STRIDE_STEPS,
        "warm_up": int(_WARM_UP_SHARE * steps),
        "search": search // (trials * rounds),
    }
    if trials == 2 or lengths["search"] < _SHORTEST_TRIAL or not can_hold_out:
        rounds = 0
    stages = ["stride"] * (steps >= _STRIDE_FROM) + ["warm_up"] * (lengths["warm_up"] > 0)
    stages += ["search"] * rounds + ["sample"]
    return Plan(stages, lengths, is_faithful=request.temperature is not None)
