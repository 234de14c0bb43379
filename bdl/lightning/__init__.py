"""Callbacks for any LightningModule, and a ready classifier for MNIST and Fashion-MNIST."""

from bdl.lightning.classifier import Classifier
from bdl.lightning.collect import CollectSamples
from bdl.lightning.data import ImageData
from bdl.lightning.evaluate import EvaluateClassifier
from bdl.lightning.monitor import MonitorSampler
from bdl.lightning.variational import VariationalClassifier

__all__ = [
    "Classifier",
    "CollectSamples",
    "EvaluateClassifier",
    "ImageData",
    "MonitorSampler",
    "VariationalClassifier",
]
