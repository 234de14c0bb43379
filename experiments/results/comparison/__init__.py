"""The methods on MNIST and Fashion-MNIST.

python -m experiments.results.comparison --data ROOT
"""
