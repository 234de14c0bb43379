"""Samples of a network's weights, and predictions from them."""

from bdl.ensemble._calibration import Calibration
from bdl.ensemble._ensemble import Ensemble
from bdl.ensemble._predictions import ClassPrediction, RegressionPrediction
from bdl.ensemble._predictive import Predictive
from bdl.ensemble._settings import Settings

__all__ = [
    "Calibration",
    "ClassPrediction",
    "Ensemble",
    "Predictive",
    "RegressionPrediction",
    "Settings",
]
