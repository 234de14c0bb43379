"""Calibration of any posterior on held-out data, with conformal sets and intervals."""

from bdl.calibration._calibrated import Calibrated, calibrate

__all__ = ["Calibrated", "calibrate"]
