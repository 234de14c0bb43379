"""Gaussian-process classification at 2,000 points, against scikit-learn's."""

import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import bdl
from experiments._timing import median_seconds, print_machine

AMPLITUDE, LENGTH = 4.0, 0.8


def make_data(count: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(count, 2, generator=generator, dtype=torch.float64)
    return x, (3 * (2 * x[:, 0]).sin() + x[:, 1]).sigmoid().bernoulli(generator=generator)


def kernel(first: Tensor, second: Tensor, logs: Tensor) -> Tensor:
    squared = torch.cdist(first, second).square_()
    return torch.addcmul(logs[0], squared, (-2 * logs[1]).exp() / -2).exp_()


def ours(x: Tensor, y: Tensor, gradient: bool) -> tuple[bdl.laplace.LatentFit, Tensor]:
    logs = x.new_tensor([AMPLITUDE, LENGTH]).log().requires_grad_(gradient)
    fit = bdl.laplace.latent_gaussian(
        kernel(x, x, logs), lambda f: -binary_cross_entropy_with_logits(f, y, reduction="sum")
    )
    if gradient:
        fit.log_marginal.backward()
    return fit, logs


def theirs(x: Tensor, y: Tensor) -> GaussianProcessClassifier:
    model = GaussianProcessClassifier(ConstantKernel(AMPLITUDE) * RBF(LENGTH), optimizer=None)
    return model.fit(x.numpy(), y.numpy())


def main() -> None:
    print_machine()
    x, y = make_data(2000)
    model, logs = theirs(x, y), np.log([AMPLITUDE, LENGTH])
    value, gradient = model.log_marginal_likelihood(logs, eval_gradient=True)
    fit, tracked = ours(x, y, True)
    errors = abs(fit.log_marginal.item() - value), abs(tracked.grad.numpy() - gradient).max()
    print("differences: {:.1e} in the log marginal, {:.1e} in its gradient".format(*errors))
    for label, wanted in (("log marginal", False), ("with its gradient", True)):
        jobs = {
            "bdl": lambda wanted=wanted: ours(x, y, wanted),
            "sklearn": lambda wanted=wanted: model.log_marginal_likelihood(logs, wanted),
        }
        seconds = median_seconds(jobs, rounds=2, calls=2)
        ratio = seconds["bdl"] / seconds["sklearn"]
        print(f"{label:18} {seconds['bdl']:.2f} s, {ratio:.2f} of scikit-learn's time")


if __name__ == "__main__":
    main()
