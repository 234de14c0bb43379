"""One call that says, in plain words, whether a chain can be trusted."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bdl._verdict import Verdict
from bdl.diagnostics import mixing
from bdl.diagnostics.temperature import Reading, Thermometer
from bdl.ensemble import Ensemble

_TOLERANCE = 1.2  # of the temperature, beyond three standard errors
_NEAR, _MOST_ERROR = 1.5, 0.5  # a temperature passes only if it is known to be about right
_MIN_SAMPLES = 20
_MIN_ESS_PER_CHAIN = 10
_MAX_QUANTITIES = 200
_TRANSIENT = 12  # mean squared deviation from the middle of the run, in its variances

_SCALE_ASSUMED = (
    "the loss is a mean negative log-likelihood, and that num_data counts the terms it averages"
)

Finding = tuple[str, str]


class _Estimate(NamedTuple):
    """One measure of a tensor's temperature, as a multiple of the target."""

    value: float
    error: float
    tensor: str

    @property
    def is_hot(self) -> bool:
        return self.value - 3 * self.error > _TOLERANCE or math.isinf(self.value)

    @property
    def is_cold(self) -> bool:
        return self.value + 3 * self.error < 1 / _TOLERANCE

    @property
    def is_nan(self) -> bool:
        return math.isnan(self.value + self.error)

    @property
    def is_right(self) -> bool:
        is_near = self.value - self.error <= _NEAR and self.value + self.error >= 1 / _NEAR
        return is_near and self.error <= _MOST_ERROR


def _judge(tensor: str, reading: Reading) -> tuple[str, _Estimate]:
    """`"hot"`, `"cold"`, `"inconclusive"` or `"right"`, with the estimate to quote.

    Either estimate can show a fault. If neither does and neither is NaN, either can show that the
    temperature is right. The kinetic one comes last, and is preferred because it is more precise.
    """
    estimates = [_Estimate(reading.configurational, reading.configurational_error, tensor)]
    if reading.kinetic is not None and reading.kinetic_error is not None:
        estimates.append(_Estimate(reading.kinetic, reading.kinetic_error, tensor))
    if hot := [estimate for estimate in estimates if estimate.is_hot]:
        return "hot", hot[-1]
    if cold := [estimate for estimate in estimates if estimate.is_cold]:
        return "cold", cold[-1]
    if broken := [estimate for estimate in estimates if estimate.is_nan]:
        return "inconclusive", broken[0]
    is_right = any(estimate.is_right for estimate in estimates)
    return "right" if is_right else "inconclusive", estimates[-1]


def _temperature_findings(readings: Mapping[str, Reading]) -> Iterator[Finding]:
    """One sentence for each kind of problem, which names one tensor and counts the rest."""
    by_kind: dict[str, list[_Estimate]] = {}
    for tensor, reading in readings.items():
        kind, estimate = _judge(tensor, reading)
        by_kind.setdefault(kind, []).append(estimate)

    def how_many(kind: str) -> str:
        count = len(by_kind[kind])
        return f" ({count} of {len(readings)} tensors are {kind})" if count > 1 else ""

    if "hot" in by_kind:
        hottest = max(by_kind["hot"])
        ratio = f"{hottest.value:,.1f} times the target temperature{how_many('hot')}"
        yield "hot", f"{hottest.tensor} runs at {ratio}: lower lr or raise the batch size"
    if "cold" in by_kind:
        coldest = min(by_kind["cold"])
        # A tensor that is still descending can read below zero.
        ratio = f"{max(coldest.value, 0):.2f} times the target temperature{how_many('cold')}"
        advice = "it has not reached equilibrium, so raise burn_in or lr"
        yield "cold", f"{coldest.tensor} runs at {ratio}: {advice}"
    if "inconclusive" in by_kind:
        first = by_kind["inconclusive"][0]
        found = f"{first.value:.2g} ± {first.error:.2g} times the target{how_many('inconclusive')}"
        yield "inconclusive", f"the temperature of {first.tensor} reads {found}: run for longer"


def _scale_findings(
    ensemble: Ensemble, thermometer: object, data: Any, checked: list[str]
) -> Iterator[Finding]:
    if not (isinstance(thermometer, Thermometer) and thermometer._witnesses.are_enough()):
        advice = "pass a Thermometer that watched four or more steps of an unsharded model"
        larger = "for a model over 128 MiB, give it witnesses=4"
        yield "inconclusive", f"the loss's scale could not be tested: {advice} ({larger})"
        return
    scale = thermometer._witnesses.scale(ensemble, data)
    found = f"{scale.ratio:.3g} ± {scale.error:.2g}"
    checked.append(f"scale of the loss {found}")
    if scale.is_wrong:
        yield "scale", scale.explain()
    elif not scale.is_right:
        advice = "attach the Thermometer before the first step, or use larger batches"
        yield "inconclusive", f"the loss's scale reads {found}, and should be 1: {advice}"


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
    transform: Callable[[Any], Tensor] | None = None,
    data: Any = None,
) -> Verdict:
    """Judge whether a sampler's run can be trusted.

    It always tests whether the ensemble's predictions have mixed. With `temperatures` it also tests
    whether the chain is hot or cold. With a `Thermometer` and `data`, it also tests that the loss
    and `num_data` together give the ensemble's likelihood.

    Finding no problem is no proof, since one chain cannot show a mode that it never visited.

    Args:
        ensemble: The samples of the run.
        inputs: Where to predict: a batch, as `Ensemble.predictive` reads it. A few dozen rows are
            enough.
        temperatures: The `Thermometer` that watched the run, or what its `read` returned.
        transform: A function from the outputs `[sample, batch, ...]` to the quantities that must
            mix, such as `lambda out: out.softmax(-1)`.
        data: All the training data, with their targets. The test usually takes 8 passes over them,
            and twice as many with dropout.

    Example:
        ```python
        import torch
        import bdl

        x, y = torch.randn(100, 5), torch.randn(100)
        model, likelihood = torch.nn.Linear(5, 1), bdl.likelihoods.Gaussian(std=1.0)
        sampler = bdl.optim.SGHMC(model.parameters(), lr=0.02, num_data=100, prior_std=1.0)
        ensemble = bdl.Ensemble(model, likelihood=likelihood)
        ensemble.follow(sampler, burn_in=100, thin=20)
        thermometer = bdl.diagnostics.Thermometer(sampler, model, every=5, burn_in=100)
        for step in range(300):
            sampler.zero_grad()
            likelihood.loss(model(x), y).backward()
            sampler.step()

        verdict = bdl.diagnostics.check_chain(ensemble, x[:20], thermometer, data=(x, y))
        print(verdict)
        assert "too_few" in verdict.problems  # ten samples cannot show that the chain mixes
        ```
    """
    distortions, findings = ensemble.distortions, list[Finding]()
    checked: list[str] = []
    if isinstance(temperatures, Thermometer):
        readings: Mapping[str, Reading] = temperatures.read()
        distortions |= temperatures.sampler.distortions()
        if not readings:
            advice = "run for longer above temperature 0, or lower its every or burn_in"
            findings.append(("inconclusive", f"the Thermometer has under ten readings: {advice}"))
    else:
        readings = temperatures or {}
    findings += _temperature_findings(readings)
    draws = mixing.predictions_by_chain(ensemble, inputs, transform, whole=False)
    findings += _mixing_findings(draws, checked)
    if (noise := mixing.likelihood_by_chain(ensemble)) is not None and noise.diff(dim=1).any():
        for key, sentence in _mixing_findings(noise, []):
            if key not in dict(findings):
                findings.append((key, f"in the likelihood's own parameters, {sentence}"))
    checked.append(
        f"temperature of {len(readings)} tensor{'s' * (len(readings) != 1)}"
        if readings
        else "temperature not measured"
    )
    if data is not None:
        findings += _scale_findings(ensemble, temperatures, data, checked)
    problems = distortions
    for key, sentence in findings:
        problems[key] = f"{problems[key]}; {sentence}" if key in problems else sentence
    return Verdict(problems, tuple(checked), assumes=(_SCALE_ASSUMED,) if data is None else ())
