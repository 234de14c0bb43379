"""A run that ends in an ensemble: one chain, or the merger of several."""

import dataclasses
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from lightning.pytorch import Callback, LightningModule

from bdl._errors import DivergenceError
from bdl.cli import _folder, _report
from bdl.cli._run import Run
from bdl.diagnostics import Reading, Thermometer, Verdict
from bdl.ensemble import Ensemble
from bdl.lightning import CollectSamples, MonitorSampler
from bdl.lightning.evaluate import ensemble_of
from bdl.optim import Sampler

Temperatures = Thermometer | Mapping[str, Reading] | None


class _Merged(CollectSamples):
    """Holds the chains' samples where the callback that scores them will look."""

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__()
        self._merged = ensemble

    @property
    def ensemble(self) -> Ensemble:
        return self._merged

    def setup(self, *args: Any, **kwargs: Any) -> None:
        pass


class EnsembleRun(Run):
    _section = "model"

    def _build_model(self, recipes: dict[str, Any]) -> LightningModule:
        raise NotImplementedError

    def _build_evaluate(self) -> Any:
        """The callback that scores the ensemble, or None if it cannot be scored."""
        raise NotImplementedError

    def _check_chain(self, ensemble: Ensemble, batch: Any, temperatures: Temperatures) -> Verdict:
        raise NotImplementedError

    def _last_weights(self, logged: Mapping[str, float]) -> dict[str, float]:
        """What the module itself logged on the held-out data."""
        return {name: value for name, value in logged.items() if not name.startswith("ensemble/")}

    def _build(self, recipes: dict[str, Any], checkpoint: dict[str, Any]) -> list[Callback]:
        config = self.config
        self.model = self._build_model(recipes)
        self.evaluate = self._build_evaluate()
        self.monitor = MonitorSampler(**config.monitor.as_dict())
        self.collect = None
        if self._may_sample() or "CollectSamples" in checkpoint.get("callbacks", {}):
            options = config.collect.as_dict()
            if config.trainer.fast_dev_run:  # which has no log folder
                options["on_disk"] = False
            self.collect = CollectSamples(**options)
        return [c for c in (self.collect, self.monitor, self.evaluate) if c is not None]

    def _may_sample(self) -> bool:
        maker = self.config.optimizer and resolve_name(self.config.optimizer.class_path)
        return isinstance(maker, type) and issubclass(maker, Sampler)

    def save_ensemble(self) -> Ensemble:
        if (ensemble := ensemble_of(self.trainer, self.model)) is None:
            ensemble = Ensemble(self.model)
            ensemble.add()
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

    def _judge(self, ensemble: Ensemble, temperatures: Temperatures) -> dict[str, Any]:
        """The entries of metrics.json that say whether the chain can be trusted."""
        with self.splits.open(self.trainer):
            if not self.trainer.is_global_zero:
                return {}
            self.model.to(self.trainer.strategy.root_device)
            # The verdict guides tuning, so it must not look at the test set.
            batch = self.splits.first_batch(self.trainer)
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
        metrics["samples"] = len(ensemble_of(self.trainer, self.model) or ())
        metrics["last_weights"] = self._last_weights(logged)
        if self.collect is not None and len(self.collect.ensemble):
            metrics |= self._judge(self.collect.ensemble, self.monitor.thermometer)
        return self._finish(metrics)

    def merge(self, folders: Sequence[Path], results: Sequence[dict[str, Any]]) -> dict[str, Any]:
        """Save, score and judge the samples of finished chains as one ensemble."""
        self.model.trainer = self.trainer
        with self.splits.open(self.trainer):  # a module may make its layers only in these hooks
            self.model.setup("fit")
            self.model.configure_model()
        self.trainer.precision_plugin.convert_module(self.model)
        with tempfile.TemporaryDirectory(dir=self.folder, prefix=".merge-") as scratch:
            parts = [
                Ensemble.load(
                    folder / _folder.ENSEMBLE, self.model, directory=Path(scratch, folder.name)
                )
                for folder in folders
            ]
            merged = Ensemble.merge(parts, directory=Path(scratch, "merged"))
            merged.save(self.folder / _folder.ENSEMBLE)
            scoring = [_Merged(merged), self.evaluate]
            self.trainer.callbacks = list(filter(None, scoring))  # type: ignore[attr-defined]
            metrics, _ = self._held_out_scores(None)
            metrics |= {"samples": len(merged), "chains": len(results)}
            if all("verdict" in result for result in results):
                readings = {
                    f"{name} in chain {chain}": Reading(**fields)
                    for chain, result in enumerate(results)
                    for name, fields in result["temperatures"].items()
                }
                metrics |= self._judge(merged, readings)
        return self._finish(metrics)
