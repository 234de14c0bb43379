"""Checks of a chain and of a method, and scores of predictions."""

from bdl.diagnostics._sbc.result import SbcResult
from bdl.diagnostics._sbc.run import sbc
from bdl.diagnostics.calibration import classification_metrics, ood_auroc
from bdl.diagnostics.mixing import Convergence, convergence
from bdl.diagnostics.scoring import Scorecard, scores
from bdl.diagnostics.series import autocorrelation, ess, mcse, r_hat
from bdl.diagnostics.stein import kernel_stein_discrepancy
from bdl.diagnostics.temperature import Reading, Thermometer
from bdl.diagnostics.verdict import Verdict, check_chain

__all__ = [
    "Convergence",
    "Reading",
    "SbcResult",
    "Scorecard",
    "Thermometer",
    "Verdict",
    "autocorrelation",
    "check_chain",
    "classification_metrics",
    "convergence",
    "ess",
    "kernel_stein_discrepancy",
    "mcse",
    "ood_auroc",
    "r_hat",
    "sbc",
    "scores",
]
