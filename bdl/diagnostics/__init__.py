"""Checks of a chain, and scores of its predictions."""

from bdl.diagnostics.calibration import classification_metrics

__all__ = ["classification_metrics"]
