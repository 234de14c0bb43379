"""Trains each row, and scores it on the test images."""

import dataclasses
import fnmatch
import functools
import shutil
import statistics
from pathlib import Path

from torch import Tensor

import bdl
from bdl.cli._classifier_run import ClassifierRun
from bdl.diagnostics import classification_metrics, ood_auroc
from experiments import _runs
from experiments.results.comparison.rows import TABLES, Row

UNFAMILIAR_IMAGES = 2000
COLUMNS = {
    "accuracy": ("Accuracy, %", 100, ".2f"),
    "nll": ("NLL", 1, ".3f"),
    "ece": ("ECE", 1, ".3f"),
    "brier": ("Brier", 1, ".3f"),
    "auroc_entropy": ("AUROC, entropy", 1, ".3f"),
    "auroc_information": ("AUROC, disagreement", 1, ".3f"),
}
Scores = list[dict[str, float]]  # one for each seed


class Bench:
    def __init__(self, root: str, out: Path) -> None:
        self._root, self._out = root, out
        self.test_set = functools.cache(self._test_set)

    def _test_set(self, dataset: str) -> tuple[Tensor, Tensor]:
        pixels, labels = bdl.data.load(dataset, self._root)[1]
        return pixels / 255, labels

    def _train(self, row: Row, seed: int) -> dict[str, float]:
        folder = self._out / row.run_names()[seed]

        def train() -> dict[str, float]:
            flags = [*row.flags, f"--seed_everything={seed}", f"--data.root={self._root}"]
            flags += ["--trainer.accelerator=cpu", "--trainer.limit_val_batches=0"]
            run, seconds = _runs.train(ClassifierRun, row.config, flags, folder)
            shutil.rmtree(folder / "samples", ignore_errors=True)  # the ensemble's file has them
            temperature = run.trainer.optimizers[0].defaults.get(
                "temperature", run.config.variational and 1
            )
            return {
                "seconds": seconds,
                "epochs": run.trainer.max_epochs,
                "temperature": temperature,
            }

        return _runs.kept(folder / "training.json", train)

    def ensemble(self, row: Row, seed: int = 0) -> bdl.Ensemble:
        names = row.run_names() if row.merged else [row.run_names()[seed]]
        checkpoint = self._out / names[0] / "checkpoints/last.ckpt"
        if row.config.endswith("_vi"):
            return bdl.lightning.VariationalClassifier.load_from_checkpoint(checkpoint).ensemble()
        model = bdl.lightning.Classifier.load_from_checkpoint(checkpoint)
        parts = [bdl.Ensemble.load(self._out / n / "ensemble.safetensors", model) for n in names]
        return bdl.Ensemble.merge(parts)

    def _score(self, row: Row, seed: int) -> dict[str, float]:
        (images, labels), ensemble = self.test_set(row.dataset), self.ensemble(row, seed)
        others = self.test_set("mnist" if row.dataset == "fashion" else "fashion")[0]
        own, other = (ensemble.classify(x.split(500)) for x in (images, others[:UNFAMILIAR_IMAGES]))
        found = classification_metrics(own.probs, labels)
        found["auroc_entropy"] = ood_auroc(own.entropy, other.entropy)
        if len(ensemble) > 1:
            found["auroc_information"] = ood_auroc(own.mutual_information, other.mutual_information)
        return found

    def _seed_scores(self, row: Row, seed: int) -> dict[str, float]:
        training, path = self._train(row, seed), self._out / row.run_names()[seed] / "scores.json"
        return training | _runs.kept(path, lambda: self._score(row, seed))

    def scores(self, row: Row) -> Scores:
        if not row.merged:
            return [self._seed_scores(row, seed) for seed in range(row.seeds)]
        members = [self._train(row, seed) for seed in range(row.seeds)]
        totals = {key: sum(member[key] for member in members) for key in ("seconds", "epochs")}
        path = self._out / f"{row.config}_merged.json"
        return [members[0] | totals | _runs.kept(path, lambda: self._score(row, 0))]

    def finished(self, rows: list[Row]) -> list[Row]:
        """The rows that have been trained, each cut to the seeds that have."""
        found = []
        for row in rows:
            done = [(self._out / name / "training.json").exists() for name in row.run_names()]
            if done[0] and (all(done) or not row.merged):
                found.append(dataclasses.replace(row, seeds=[*done, False].index(False)))
        return found

    def run_matching(self, pattern: str) -> None:
        for row in (row for rows in TABLES.values() for row in rows):
            for seed, name in enumerate(row.run_names()):
                if fnmatch.fnmatch(name, pattern):
                    (self._train if row.merged else self._seed_scores)(row, seed)


def mean(seeds: Scores, key: str) -> float:
    return statistics.mean(seed[key] for seed in seeds)


def _cell(seeds: Scores, key: str) -> str:
    if key not in seeds[0]:
        return ""
    _, factor, style = COLUMNS[key]
    text = format(factor * mean(seeds, key), style)
    if len(seeds) > 1 and key in ("accuracy", "nll"):
        text += f" ± {factor * statistics.stdev(seed[key] for seed in seeds):{style}}"
    return text


def table(results: dict[Row, Scores]) -> str:
    lines = []
    for row, seeds in results.items():
        temperature = "" if seeds[0]["temperature"] is None else f"{seeds[0]['temperature']:g}"
        cost = str(row.seeds), str(seeds[0]["epochs"]), f"{mean(seeds, 'seconds'):.0f}"
        lines.append([row.label, temperature, *(_cell(seeds, key) for key in COLUMNS), *cost])
    titles = [title for title, *_ in COLUMNS.values()]
    return _runs.markdown(["", "T", *titles, "Runs", "Epochs", "Seconds"], lines)
