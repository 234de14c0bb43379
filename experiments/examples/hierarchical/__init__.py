"""Hierarchical models. Each runs as `python -m experiments.examples.hierarchical.<name>`."""
