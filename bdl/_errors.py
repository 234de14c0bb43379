"""Exceptions shared by the families."""


class DivergenceError(RuntimeError):
    """A chain or an optimisation reached NaN or infinity."""
