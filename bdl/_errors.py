"""Exceptions and warnings shared by the families."""


class DivergenceError(RuntimeError):
    """A chain or an optimisation reached NaN or infinity, usually by steps that were too long."""


class ConvergenceWarning(UserWarning):
    """A result was returned, but the diagnostics say that it may be wrong."""


class ConvergenceError(RuntimeError):
    """A search ended without an answer: a mode was not found, or no draw was accepted."""
