"""Hierarchical models. Each runs as `python -m experiments.hierarchical.<name>`."""
