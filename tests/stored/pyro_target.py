"""`write`, run with the first release, made tests/stored/pickled/pyro_target_v1.pt."""

import pyro
import pyro.distributions as dist
import torch

import bdl

Y = torch.tensor([2.0, 3, 1, 4])


def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    sd = pyro.deterministic("sd", pyro.sample("variance", dist.HalfNormal(1.0)).sqrt())
    with pyro.plate("rows", len(y), subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(mu, sd), obs=y[rows])


def write(path):
    torch.save(bdl.Target.from_pyro(model, Y), path)
