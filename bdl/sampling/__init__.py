"""Sampling a network with nothing to tune."""
