"""The Laplace approximation over the weights of a trained network."""
