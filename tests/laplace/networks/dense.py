"""The Laplace approximation by whole Jacobians and matrices, in float64."""

import itertools
import math

import torch
from torch import nn
from torch.distributions import kl_divergence
from torch.func import functional_call

import bdl


def mlp(*sizes, bias=True):
    pairs = itertools.pairwise(sizes)
    layers = [layer for pair in pairs for layer in (nn.Linear(*pair, bias=bias), nn.Tanh())]
    return nn.Sequential(*layers[:-1]).double()


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def flat(model, names):
    params = dict(model.named_parameters())
    return torch.cat([params[name].detach().flatten() for name in names])


def output_at(model, names, vector, *inputs):
    params = dict(model.named_parameters())
    parts = vector.split([params[name].numel() for name in names])
    given = {name: part.view_as(params[name]) for name, part in zip(names, parts, strict=True)}
    return functional_call(model, given, inputs)


def jacobian(model, names, *inputs):
    """[every value of the output, every weight]."""
    model.eval()
    return torch.autograd.functional.jacobian(
        lambda vector: output_at(model, names, vector, *inputs).flatten(), flat(model, names)
    )


def gauss_newton(model, names, likelihood, x, y):
    """The Fisher information in the output is the Hessian of the divergence from it."""
    likelihood = bdl.likelihoods.resolve(likelihood)
    output = model.eval()(x).detach()
    here = likelihood(output, y)

    def divergence(values):
        terms = kl_divergence(here, likelihood(values.view_as(output), y))
        return (terms * (y != -100).view_as(terms)).sum()

    in_output = torch.autograd.functional.hessian(divergence, output.flatten(), vectorize=True)
    whole = jacobian(model, names, x)
    return whole.T @ in_output @ whole


def log_evidence(model, names, likelihood, x, y, curvature, prior_std):
    weights = flat(model, names)
    log_likelihood = -bdl.likelihoods.resolve(likelihood).loss(model(x), y).detach() * len(y)
    log_prior = torch.distributions.Normal(0 * weights, prior_std).log_prob(weights).sum()
    precision = curvature + torch.eye(len(weights)).to(weights) / prior_std**2
    return float(log_likelihood + log_prior - (precision / (2 * math.pi)).logdet() / 2)


def curvature_of(fit):
    """The matrix that the fit's draws have for their precision, less the prior's."""
    params = dict(fit.model.named_parameters())
    rows = []
    for block in fit._blocks:
        size = block.eigenvalues.numel()
        units = torch.eye(size).to(block.eigenvalues).view(size, *block.eigenvalues.shape)
        found = block.deviations(units, fit.prior_std)
        columns = [
            found[name].reshape(size, -1)
            if name in found
            else units.new_zeros(size, params[name].numel())
            for name in fit.names
        ]
        rows.append(torch.cat(columns, 1))
    root = torch.cat(rows).double()
    return (root.T @ root).inverse() - torch.eye(len(root)).to(root) / fit.prior_std**2
