"""The verdict and the settings of a finished run."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from bdl import _hardware, likelihoods
from bdl._rows import Rows
from bdl.diagnostics import Reading, Verdict, check_chain
from bdl.ensemble import Ensemble
from bdl.sampling._problem import Problem
from bdl.sampling._route import Outcome, Request
from bdl.sampling._survey import batches_of

_PROBE_ROWS = 32
# `check_chain` advises on a sampler's arguments, which `sample` does not have.
_ADVICE = {
    "hot": "raise batch_size",
    "cold": "it has not reached equilibrium, so raise epochs",
    "modes": "raise chains and epochs",
}


def judge(
    ensemble: Ensemble, problem: Problem, outcomes: list[Outcome], wild_scale: str | None
) -> Verdict:
    """`outcomes` are those of all ranks, and `ensemble` holds all their samples."""
    rows = problem.validation or problem.rows
    probe = next(rows.batches(min(rows.batch_size or _PROBE_ROWS, _PROBE_ROWS), seed=0))
    readings: dict[str, Reading] = {}
    problems: dict[str, str] = {}
    for rank, outcome in enumerate(outcomes):
        where = f" on rank {rank}" if len(outcomes) > 1 else ""
        readings |= {name + where: reading for name, reading in outcome.readings.items()}
        problems = outcome.problems | problems
    if len({_target_of(outcome) for outcome in outcomes}) > 1:
        problems["ranks"] = (
            "the ranks chose different priors or temperatures, as a device that is not "
            "deterministic can: give prior_std and temperature"
        )
    found = check_chain(ensemble, iter([probe]), readings, transform=_identified(problem, probe))
    for key, sentence in found.problems.items():
        if key not in ensemble.distortions:
            sentence = f"{sentence.rpartition(': ')[0]}: {_ADVICE.get(key, 'raise epochs')}"
        problems.setdefault(key, sentence)
    if problems and wild_scale:
        problems["standardise"] = wild_scale
    checked = [*found.checked[: None if readings else -1], *outcomes[0].checked]
    if tempered := tempering(outcomes[0].settings["temperature"]):
        checked.append(tempered)
    return Verdict(problems, tuple(checked))


def _target_of(outcome: Outcome) -> tuple[str, str]:
    """A prior whose scales are sampled is the same prior on every rank."""
    prior_std, temperature = outcome.settings["prior_std"], outcome.settings["temperature"]
    return "sampled" if isinstance(prior_std, dict) else f"{prior_std:.2g}", f"{temperature:.2g}"


@torch.no_grad()
def _identified(problem: Problem, probe: Any) -> Callable[[Tensor], Tensor] | None:
    """A shift of all the logits changes no prediction, so it need not mix."""
    if not isinstance(problem.likelihood, likelihoods.Categorical):
        return None
    output = problem.reader(probe)[0]
    is_table = isinstance(output, Tensor) and output.ndim == 2
    return (lambda logits: logits.log_softmax(-1)) if is_table else None


def tempering(temperature: float) -> str | None:
    if temperature == 1:
        return None
    kind = "colder" if temperature < 1 else "hotter"
    return f"sampled at temperature {temperature:.3g}, which is {kind} than the posterior"


def _held_out_nll(ensemble: Ensemble, rows: Rows) -> float:
    total, count = 0.0, 0
    for part in ensemble.predictive_batches(batches_of(rows), progress=False):
        assert part.targets is not None
        total -= part.log_prob(part.targets).sum().item()
        count += len(part.targets)
    return total / count


def hardware_of(problem: Problem) -> _hardware.Hardware:
    dtypes = (str(param.dtype).removeprefix("torch.") for param in problem.params.values())
    return _hardware.describe(problem.device, ", ".join(dict.fromkeys(dtypes)))


def settings_of(
    ensemble: Ensemble, problem: Problem, request: Request, outcomes: list[Outcome]
) -> dict[str, Any]:
    chosen = dict(outcomes[0].settings)
    chosen["interrupted"] = any(outcome.settings["interrupted"] for outcome in outcomes)
    if problem.validation is not None:
        chosen["validation_nll"] = _held_out_nll(ensemble, problem.validation)
    notes = list(dict.fromkeys(note for outcome in outcomes for note in outcome.notes))
    if tempered := tempering(chosen["temperature"]):
        notes.insert(0, f"It was {tempered}.")
    counts = {"chains": len(set(ensemble.chains)), "samples": len(ensemble)}
    given = {"prior_mean": request.prior_mean, "seed": request.seed}
    return {"method": chosen["method"]} | counts | chosen | counts | given | {"notes": notes}
