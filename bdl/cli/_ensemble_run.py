"""A run that ends in an ensemble: one chain, or the merger of several."""

import contextlib
import dataclasses
import gc
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from lightning.pytorch import Callback, LightningModule
from torch.nn.parameter import is_lazy

from bdl import likelihoods
from bdl._batches import Reader
from bdl._errors import DivergenceError
from bdl.cli import _folder, _report
from bdl.cli._run import Run
from bdl.diagnostics import Reading, Thermometer, Verdict
from bdl.ensemble import Ensemble
from bdl.lightning import CollectSamples, Evaluate, MonitorSampler
from bdl.lightning.evaluate import ensemble_of
from bdl.optim import Sampler

Temperatures = Thermometer | Mapping[str, Reading] | None
_JUDGED_TOGETHER = {"hot", "cold", "burn_in", "modes", "mixing", "too_few"}


class _Holding(CollectSamples):
    """Holds a finished ensemble where the callback that scores it will look."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self._finished = ensemble

    @property
    def ensemble(self) -> Ensemble:
        return self._finished

    def setup(self, *args: Any, **kwargs: Any) -> None:
        pass


def _add_findings(merged: dict[str, Any], verdicts: Sequence[Mapping[str, Any]]) -> None:
    """Add what only each chain's own process could see, such as a loss of the wrong scale."""
    for chain, verdict in enumerate(verdicts):
        for key, sentence in verdict["problems"].items():
            if key not in _JUDGED_TOGETHER:
                merged["problems"].setdefault(key, f"in chain {chain}, {sentence}")
    merged["assumes"] = list(dict.fromkeys(a for verdict in verdicts for a in verdict["assumes"]))


class EnsembleRun(Run):
    _section = "model"

    def _build_model(self, factories: dict[str, Any]) -> LightningModule:
        raise NotImplementedError

    def _find_likelihood(self) -> likelihoods.Likelihood | None:
        own = getattr(self.model, "likelihood", None)
        return likelihoods.resolve(own) if isinstance(own, str | likelihoods.Likelihood) else None

    def _check_chain(self, ensemble: Ensemble, batch: Any, temperatures: Temperatures) -> Verdict:
        raise NotImplementedError

    def _last_weights(self, logged: Mapping[str, float]) -> dict[str, float]:
        """What the module itself logged on the held-out data."""
        return {name: value for name, value in logged.items() if not name.startswith("ensemble/")}

    def _build(self, factories: dict[str, Any], checkpoint: dict[str, Any]) -> list[Callback]:
        config = self.config
        self.model = self._build_model(factories)
        self.likelihood = self._find_likelihood()
        self._reading: dict[str, Any] = {"likelihood": self.likelihood, "forward": config.forward}
        self.evaluate = None
        if self.likelihood is not None:
            self.evaluate = Evaluate(**config.evaluate.as_dict(), **self._reading)
        self.monitor = MonitorSampler(**config.monitor.as_dict())
        self.collect = None
        if self._may_sample() or "CollectSamples" in checkpoint.get("callbacks", {}):
            options = config.collect.as_dict()
            if config.trainer.fast_dev_run:  # which has no log folder
                options["on_disk"] = False
            self.collect = CollectSamples(**options, **self._reading)
        return [c for c in (self.collect, self.monitor, self.evaluate) if c is not None]

    def _may_sample(self) -> bool:
        maker = self.config.optimizer and resolve_name(self.config.optimizer.class_path)
        return isinstance(maker, type) and issubclass(maker, Sampler)

    def _current_weights(self) -> Ensemble:
        ensemble = Ensemble(self.model, **self._reading)
        ensemble.add()
        return ensemble

    def save_ensemble(self) -> Ensemble:
        ensemble = ensemble_of(self.trainer, self.model) or self._current_weights()
        if self.trainer.is_global_zero:
            ensemble.save(self.folder / _folder.ENSEMBLE)
        return ensemble

    def train(self) -> None:
        try:
            super().train()
        except DivergenceError as error:
            if self.collect is None or not len(self.collect.ensemble):
                raise
            kept = f"The {len(self.save_ensemble())} earlier samples are in {self.folder}."
            raise DivergenceError(f"{error} {kept}") from None
        self.save_ensemble()

    @staticmethod
    def report(metrics: Mapping[str, Any]) -> None:
        _report.print_results(metrics)

    def _held_out_scores(self, ckpt_path: str | None) -> tuple[dict[str, Any], dict[str, float]]:
        """The ensemble's scores, and all that was logged."""
        if self.evaluate is None:
            return {}, self._run_held_out(ckpt_path)
        # What is left from a validation during training must not pass for the result.
        self.evaluate.metrics, self.evaluate.figures, self.evaluate.figure_interval = {}, {}, 1
        logged = self._run_held_out(ckpt_path)
        return dict(self.evaluate.metrics), logged

    def _scores_of(self, ensemble: Ensemble) -> tuple[dict[str, Any], dict[str, float]]:
        """The same for an ensemble that the Trainer's callbacks do not hold."""
        if self.evaluate is None:
            return {}, {}
        self.trainer.callbacks = [_Holding(ensemble), self.evaluate]  # type: ignore[attr-defined]
        return self._held_out_scores(None)

    def _judge(self, ensemble: Ensemble, temperatures: Temperatures) -> dict[str, Any]:
        """The entries of metrics.json that say whether the chain can be trusted."""
        with self.splits.open(self.trainer):
            if not self.trainer.is_global_zero:
                return {}
            self.model.to(self.trainer.strategy.root_device)
            # The verdict guides tuning, so it must not look at the test set.
            batch = self.splits.first_batch(self.trainer, "val", "train")
            verdict = self._check_chain(ensemble, batch, temperatures)
        readings = temperatures.read() if isinstance(temperatures, Thermometer) else temperatures
        return {
            "verdict": dataclasses.asdict(verdict),
            "temperatures": {name: value._asdict() for name, value in (readings or {}).items()},
        }

    def _finish(self, metrics: dict[str, Any]) -> dict[str, Any]:
        metrics |= self._facts()
        if self.trainer.is_global_zero:
            figures = {} if self.evaluate is None else self.evaluate.figures
            _folder.write_results(self.folder, metrics, figures)
        return metrics

    def _score(self, ckpt_path: str | None) -> dict[str, Any]:
        metrics, logged = self._held_out_scores(ckpt_path)
        samples = len(ensemble_of(self.trainer, self.model) or ())
        if not samples and self.held_out() == "val":  # only a test scores the weights unasked
            metrics = self._scores_of(self._current_weights())[0]
        metrics["samples"] = samples
        metrics["last_weights"] = self._last_weights(logged)
        if self.collect is not None and len(self.collect.ensemble):
            metrics |= self._judge(self.collect.ensemble, self.monitor.thermometer)
        return self._finish(metrics)

    @contextlib.contextmanager
    def _set_up(self) -> Iterator[None]:
        """Open the data, and give the model the layers and the device that training would."""
        self.model.trainer = self.trainer
        with self.splits.open(self.trainer):
            self.model.setup("fit")
            self.model.configure_model()
            self.trainer.precision_plugin.convert_module(self.model)
            self.model.to(self.trainer.strategy.root_device)
            if any(map(is_lazy, self.model.parameters())):
                batch = self.splits.first_batch(self.trainer, "val", "train")
                Reader(self.model, self.config.forward)(batch)
            yield

    def merge(self, folders: Sequence[Path], results: Sequence[dict[str, Any]]) -> dict[str, Any]:
        """Save, score and judge the samples of finished chains as one ensemble."""
        self.record.backends.update(*(result["backends"] for result in results))
        with self._set_up():
            pass  # a model that is built in stages needs its layers to take the samples
        with tempfile.TemporaryDirectory(
            dir=self.folder, prefix=".merge-", ignore_cleanup_errors=True
        ) as scratch:
            metrics = self._merge_in(Path(scratch), folders, results)
            self._let_go_of_samples()
        return self._finish(metrics)

    def _merge_in(
        self, scratch: Path, folders: Sequence[Path], results: Sequence[dict[str, Any]]
    ) -> dict[str, Any]:
        parts = [
            Ensemble.load(
                folder / _folder.ENSEMBLE,
                self.model,
                directory=scratch / folder.name,
                **self._reading,
            )
            for folder in folders
        ]
        merged = Ensemble.merge(parts, directory=scratch / "merged")
        merged.save(self.folder / _folder.ENSEMBLE)
        metrics = self._scores_of(merged)[0]
        metrics |= {"samples": len(merged), "chains": len(results)}
        if all("verdict" in result for result in results):
            readings = {
                f"{name} in chain {chain}": Reading(**fields)
                for chain, result in enumerate(results)
                for name, fields in result["temperatures"].items()
            }
            metrics |= self._judge(merged, readings)
            _add_findings(metrics["verdict"], [result["verdict"] for result in results])
        return metrics

    def _let_go_of_samples(self) -> None:
        """Windows cannot delete a file while a tensor is mapped from it."""
        self.trainer.callbacks = []  # type: ignore[attr-defined]
        if self.evaluate is not None:
            self.evaluate.ensemble = None
        gc.collect()
