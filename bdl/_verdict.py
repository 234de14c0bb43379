"""The judgement of a run, which an ensemble may carry."""

from dataclasses import dataclass, field

_TITLES = {
    "pass": "No problem found in the chain.",
    "fail": "The chain needs attention:",
    "inconclusive": "The check is inconclusive, which is not a pass:",
}


@dataclass(frozen=True)
class Verdict:
    """The judgement of a run, from `check_chain` or `bdl.sample`.

    It prints as a few lines, and is true only if the chain passes.

    Attributes:
        problems: A sentence for each problem, under its key. The keys `"too_few"` and
            `"inconclusive"` say that a check could not decide. All others are faults: `"hot"`,
            `"cold"`, `"burn_in"`, `"modes"`, `"mixing"`, `"scale"`, the keys of
            `Sampler.distortions`, and those that `bdl.sample` adds.
        checked: What was measured.
        assumes: What was taken on trust.
    """

    problems: dict[str, str]
    checked: tuple[str, ...]
    assumes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def status(self) -> str:
        """`"pass"`, `"fail"`, or `"inconclusive"`, which is not a pass."""
        if self.problems.keys() - {"too_few", "inconclusive"}:
            return "fail"
        return "inconclusive" if self.problems else "pass"

    def __bool__(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        lines = [f"- {sentence}" for sentence in self.problems.values()]
        assumed = [f"This assumes that {assumption}." for assumption in self.assumes]
        return "\n".join([_TITLES[self.status], *lines, f"({'; '.join(self.checked)})", *assumed])
