"""One call that says, in plain words, whether a chain can be trusted."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bdl.diagnostics import mixing
from bdl.diagnostics.temperature import Reading, Thermometer
from bdl.ensemble import Ensemble

_TOLERANCE = 1.2  # of the temperature, beyond three standard errors
_MIN_SAMPLES = 20
_MIN_ESS_PER_CHAIN = 10
_MAX_QUANTITIES = 200
_TRANSIENT = 12  # mean squared deviation from the middle of the run, in its variances

Finding = tuple[str, str]


@dataclass(frozen=True)
class Verdict:
    """What `check_chain` found. It prints as a few lines, and is true if there is no problem.

    `problems` maps each of `"hot"`, `"cold"`, `"burn_in"`, `"modes"`, `"mixing"` and `"too_few"`
    that applies to a sentence. `checked` says what was measured.
    """

    problems: dict[str, str]
    checked: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        title = "The chain needs attention:" if self.problems else "No problem found in the chain."
        lines = [f"- {sentence}" for sentence in self.problems.values()]
        return "\n".join([title, *lines, f"({'; '.join(self.checked)})"])


def _estimates(reading: Reading) -> list[tuple[float, float]]:
    estimates = [(reading.configurational, reading.configurational_error)]
    if reading.kinetic is not None and reading.kinetic_error is not None:
        estimates.append((reading.kinetic, reading.kinetic_error))
    return estimates


def _temperature_findings(readings: Mapping[str, Reading]) -> Iterator[Finding]:
    hot, cold = {}, {}
    for name, reading in readings.items():
        for value, error in _estimates(reading):
            if value - 3 * error > _TOLERANCE or math.isinf(value):
                hot[name] = value
            elif value + 3 * error < 1 / _TOLERANCE:
                cold[name] = value
    cold = {name: value for name, value in cold.items() if name not in hot}
    for kind, found, worst, digits, advice in (
        ("hot", hot, max, 1, "lower lr or raise the batch size"),
        ("cold", cold, min, 2, "it has not reached equilibrium, so raise burn_in or lr"),
    ):
        if found:
            name = worst(found, key=found.__getitem__)
            # A tensor that is still descending can read below zero.
            ratio = f"{max(found[name], 0):,.{digits}f} times the target temperature"
            others = f" ({len(found)} of {len(readings)} tensors are {kind})" * (len(found) > 1)
            yield kind, f"{name} runs at {ratio}{others}: {advice}"


def _transient_length(draws: Tensor) -> int:
    """How many first samples lie far outside the later ones, in the worst chain."""
    count = draws.shape[1]
    variance, mean = torch.var_mean(draws[:, count // 4 : -(count // 4)], 1, keepdim=True)
    deviation = ((draws - mean).square() / variance).nan_to_num(0.0, 1e30).mean(-1)
    # A chain that merely mixes slowly strays as far at its end as at its start.
    limit = _TRANSIENT * deviation[:, -(count // 4) :].mean(1, keepdim=True).clamp(min=1)
    return int((deviation > limit).cumprod(1).sum(1).max())


def _r_hat_limit(chains: int, count: int) -> float:
    """1.1, or more where independent draws would exceed that by chance once in 1,000 runs."""
    from scipy import stats

    pieces = 2 * max(chains, 2)
    excess = stats.chi2.ppf(0.999, pieces - 1) / (pieces - 1) - 1
    return max(1.1, math.sqrt(1 + excess * pieces / (chains * count)))


def _mixing_findings(draws: Tensor, checked: list[str]) -> Iterator[Finding]:
    chains, count = draws.shape[:2]
    if count < _MIN_SAMPLES:
        yield "too_few", f"{count} samples are too few to judge mixing: keep {_MIN_SAMPLES} or more"
        return
    draws = draws.reshape(chains, count, -1).cpu().double()
    draws = draws[..., draws.flatten(0, 1).std(0) > 0]
    if draws.shape[-1] == 0:
        yield "mixing", "the predictions never change: check that the sampler moves this model"
        return
    if draws.shape[-1] > _MAX_QUANTITIES:
        draws = draws[..., torch.linspace(0, draws.shape[-1] - 1, _MAX_QUANTITIES).long()]
    # Ranks tame heavy tails, and the worst of many noisy R-hats would always be high.
    overall = mixing.r_hat(draws).quantile(0.9, interpolation="higher").item()
    centred = draws - draws.mean(1, keepdim=True)
    within = mixing.r_hat(centred).quantile(0.9, interpolation="higher").item()
    size = mixing.ess(centred).median().item()
    checked.append(
        f"{chains * count} samples in {chains} chain{'s' * (chains > 1)}, "
        f"R-hat {overall:.2f}, effective sample size {mixing.ess(draws).median():.0f}"
    )
    limit = _r_hat_limit(chains, count)
    if transient := _transient_length(draws):
        yield (
            "burn_in",
            f"the first {transient} of a chain's samples are far from the rest: raise burn_in",
        )
    elif within > limit or size < _MIN_ESS_PER_CHAIN * chains:
        yield (
            "mixing",
            "the predictions still drift: run for longer, with a larger burn_in and thin",
        )
    if overall > max(limit, within + 0.1):
        yield (
            "modes",
            (
                f"the chains disagree (R-hat {overall:.2f}), as if stuck in different modes: "
                "run more chains, or use a cyclical schedule"
            ),
        )


def check_chain(
    ensemble: Ensemble,
    inputs: Any,
    temperatures: Thermometer | Mapping[str, Reading] | None = None,
    *,
    transform: Callable[[Tensor], Tensor] | None = None,
) -> Verdict:
    """Judge a run by its predictions at `inputs` and, if given, by its temperatures.

    `inputs` and `transform` are as in `convergence`. Finding no problem is no proof: one chain
    cannot show a mode that it never visited.
    """
    readings = temperatures.read() if isinstance(temperatures, Thermometer) else temperatures or {}
    checked: list[str] = []
    problems = dict(_temperature_findings(readings))
    problems |= _mixing_findings(mixing.predictions_by_chain(ensemble, inputs, transform), checked)
    checked.append(
        f"temperature of {len(readings)} tensor{'s' * (len(readings) != 1)}"
        if readings
        else "temperature not measured"
    )
    return Verdict(problems, tuple(checked))
