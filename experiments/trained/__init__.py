"""Uncertainty for a trained network: `python -m experiments.trained clinc|fashion --data ROOT`."""
