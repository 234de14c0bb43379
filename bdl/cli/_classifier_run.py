"""A run of the built-in classifier."""

from collections.abc import Mapping
from typing import Any

from bdl.cli._ensemble_run import EnsembleRun, Temperatures
from bdl.diagnostics import Verdict, check_chain
from bdl.ensemble import Ensemble
from bdl.lightning import Classifier, VariationalClassifier

_IMAGES_JUDGED = 200


class ClassifierRun(EnsembleRun):
    model: Classifier

    def _build_model(self, factories: dict[str, Any]) -> Classifier:
        options = self.config.model.as_dict() | factories
        if self.config.variational is None:
            return Classifier(**options)
        return VariationalClassifier(**options, **self.config.variational.as_dict())

    def _last_weights(self, logged: Mapping[str, float]) -> dict[str, float]:
        scores = super()._last_weights(logged)
        return {name.partition("/")[2]: value for name, value in scores.items()}

    def _check_chain(self, ensemble: Ensemble, batch: Any, temperatures: Temperatures) -> Verdict:
        images, labels = (part[:_IMAGES_JUDGED] for part in batch)
        return check_chain(
            ensemble,
            images,
            temperatures,
            transform=lambda logits: logits.float().log_softmax(-1)[:, range(len(labels)), labels],
        )
