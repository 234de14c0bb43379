"""`bdl.sample` on the MLP, given only `epochs`, against the hand-tuned long chains.

It writes the table of docs/sampling.md. Finished runs are kept, so it can be run again after an
interruption.
"""

import fnmatch
import functools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch

import bdl
from bdl.cli._classifier_run import ClassifierRun
from experiments import _runs

LONG_EPOCHS = {"mnist": 72, "fashion": 144}  # of the hand-tuned chains
TIMED_EPOCHS = 3
HEADER = (
    *("Data", "Pixels", "Epochs", "Accuracy, %", "NLL", "ECE"),
    *("`prior_std`", "T", "Time", "Verdict"),
)


class Case(NamedTuple):
    dataset: str
    epochs: int
    is_standardised: bool = False

    @property
    def name(self) -> str:
        return f"{self.dataset}_{self.epochs}{'_standardised' * self.is_standardised}"


CASES = [
    case
    for dataset, epochs in LONG_EPOCHS.items()
    for case in (Case(dataset, 20), Case(dataset, 20, True), Case(dataset, epochs))
]


def tuned_epoch_seconds(dataset: str, root: str, out: Path, epochs: int = TIMED_EPOCHS) -> float:
    flags = [f"--data.root={root}", f"--trainer.max_epochs={epochs}", "--collect.burn_in=0"]
    flags += ["--collect.thin=290", "--trainer.accelerator=cpu", "--trainer.limit_val_batches=0"]
    return _runs.train(ClassifierRun, f"{dataset}_sghmc_cold", flags, out / "timing")[1] / epochs


@functools.cache
def compile_kernels(root: str, out: Path) -> None:
    tuned_epoch_seconds("mnist", root, out, epochs=1)


def run(case: Case, root: str, out: Path) -> dict[str, Any]:
    train, test = bdl.data.load(case.dataset, root)
    x, x_test = train.pixels / 255, test.pixels / 255
    if case.is_standardised:
        std, mean = torch.std_mean(x)
        x, x_test = (x - mean) / std, (x_test - mean) / std
    compile_kernels(root, out)
    before = tuned_epoch_seconds(case.dataset, root, out)
    torch.manual_seed(0)
    model, start = bdl.models.mlp(), time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the table gives the temperature and verdict
        ensemble = bdl.sample(model, (x, train.labels), "categorical", epochs=case.epochs, seed=0)
    seconds = time.process_time() - start
    after = tuned_epoch_seconds(case.dataset, root, out)
    probs = ensemble.predictive(x_test).probs
    return bdl.diagnostics.classification_metrics(probs, test.labels) | {
        "seconds": seconds,
        "tuned_epoch_seconds": [before, after],
        "settings": dict(ensemble.settings),
        "problems": ensemble.verdict.problems,
    }


def cells(case: Case, found: dict[str, Any]) -> list[str]:
    tuned_seconds = LONG_EPOCHS[case.dataset] * sum(found["tuned_epoch_seconds"]) / 2
    return [
        bdl.data.images.DATA_SETS[case.dataset].title,
        "standardised" if case.is_standardised else "x / 255",
        str(case.epochs),
        f"{100 * found['accuracy']:.2f}",
        f"{found['nll']:.4f}",
        f"{found['ece']:.3f}",
        f"{found['settings']['prior_std']:g}",
        f"{found['settings']['temperature']:g}",
        f"{found['seconds'] / tuned_seconds:.2f}",
        ", ".join(found["problems"]) or "pass",
    ]


def main() -> None:
    options = _runs.command_line(__doc__, "runs/images_untuned").parse_args()
    torch.set_num_threads(1)
    rows = []
    for case in CASES:
        if fnmatch.fnmatch(case.name, options.only or "*"):
            compute = functools.partial(run, case, options.data, options.out)
            rows.append(cells(case, _runs.kept(options.out / f"{case.name}.json", compute)))
    print(table := _runs.markdown(HEADER, rows))
    if options.only is None:
        _runs.replace_table(_runs.ROOT / "docs/sampling.md", "images", table)


if __name__ == "__main__":
    main()
