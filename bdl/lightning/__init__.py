"""Callbacks for any LightningModule, and ready modules for MNIST and Fashion-MNIST."""

from bdl.lightning._factories import configure_optimizers
from bdl.lightning.autoencoder import Autoencoder
from bdl.lightning.classifier import Classifier
from bdl.lightning.collect import CollectSamples
from bdl.lightning.data import ImageData
from bdl.lightning.evaluate import Evaluate, EvaluateClassifier
from bdl.lightning.monitor import MonitorSampler
from bdl.lightning.variational import VariationalClassifier

__all__ = [
    "Autoencoder",
    "Classifier",
    "CollectSamples",
    "Evaluate",
    "EvaluateClassifier",
    "ImageData",
    "MonitorSampler",
    "VariationalClassifier",
    "configure_optimizers",
]
