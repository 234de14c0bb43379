"""Uncertainty for a trained network.

python -m experiments.results.trained clinc|fashion --data ROOT
"""
