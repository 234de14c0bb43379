"""The time of a full-batch gradient for 8 chains of an MLP: the fused kernel against torch.

python -m experiments.benchmarks.gradient

The networks have ReLU units and a heteroscedastic likelihood, in float32. The kernel is compared
with `vmap(grad)`, and with batched matrix products whose backward pass is written by hand. GFLOP/s
counts only the products that the gradient needs. All three results are checked against each other.
"""

import functools
import itertools
import math

import torch
from torch import Tensor, nn

from bdl.likelihoods import Heteroscedastic
from bdl.sampling._mlp import fused_log_likelihood
from experiments._timing import median_seconds, print_machine

CHAINS = 8
CASES = [  # the widths, and the number of rows
    ((8, 50, 2), 277),
    ((8, 50, 2), 927),
    ((4, 50, 2), 8611),
    ((16, 50, 2), 10741),
    ((5, 16, 16, 16, 16, 2), 1200),
    ((8, 32, 32, 2), 927),
    ((8, 64, 64, 2), 927),
    ((8, 256, 256, 2), 927),
]


def network(widths: tuple[int, ...]) -> nn.Module:
    pairs = [(nn.Linear(*shape), nn.ReLU()) for shape in itertools.pairwise(widths)]
    return nn.Sequential(*itertools.chain(*pairs))[:-1]


def unflatten(model: nn.Module, positions: Tensor) -> dict[str, Tensor]:
    shapes = {name: param.shape for name, param in model.named_parameters()}
    parts = positions.split([shape.numel() for shape in shapes.values()], dim=-1)
    return {name: p.unflatten(-1, shapes[name]) for name, p in zip(shapes, parts, strict=True)}


def by_vmap(model: nn.Module, x: Tensor, y: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    def log_likelihood(position: Tensor) -> Tensor:
        output = torch.func.functional_call(model, unflatten(model, position), x)
        return torch.distributions.Normal(output[:, 0], output[:, 1].exp(), False).log_prob(y).sum()

    gradients, values = torch.vmap(torch.func.grad_and_value(log_likelihood))(positions)
    return values, gradients


def by_hand(model: nn.Module, x: Tensor, y: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    parts = list(unflatten(model, positions).values())
    weights, biases = parts[::2], parts[1::2]
    layers = [x.T.expand(CHAINS, -1, -1)]  # [chains, units, rows]
    for weight, bias in zip(weights, biases, strict=True):
        sums = torch.baddbmm(bias[..., None], weight, layers[-1])
        layers.append(sums if weight is weights[-1] else sums.relu_())
    mean, log_std = layers.pop().unbind(1)
    inverse_std = (-log_std).exp()
    z = (y - mean) * inverse_std
    values = (-0.5 * z * z - log_std).sum(1) - len(y) * 0.5 * math.log(2 * math.pi)
    delta, gradients = torch.stack([z * inverse_std, z * z - 1], dim=1), []
    for weight, below in zip(weights[::-1], layers[::-1], strict=True):
        gradients += [delta.sum(2), (delta @ below.mT).flatten(1)]
        if weight is not weights[0]:
            delta = torch.ops.aten.threshold_backward(weight.mT @ delta, below, 0)
    return values, torch.cat(gradients[::-1], dim=1)


def compare(widths: tuple[int, ...], rows: int) -> str:
    model, x, y = network(widths), torch.randn(rows, widths[0]), torch.randn(rows)
    start = nn.utils.parameters_to_vector(model.parameters()).detach()
    positions = start + 0.01 * torch.randn(CHAINS, len(start))
    fused = fused_log_likelihood(model, Heteroscedastic(), list(model.parameters()), x, y)
    jobs = {
        "fused": functools.partial(fused, positions),
        "vmap": functools.partial(by_vmap, model, x, y, positions),
        "hand": functools.partial(by_hand, model, x, y, positions),
    }
    for name in "vmap", "hand":
        for ours, theirs in zip(jobs["fused"](), jobs[name](), strict=True):
            assert (ours - theirs).norm() < 1e-3 * theirs.norm()
    seconds = median_seconds(jobs, rounds=5, calls=5)
    ours = seconds["fused"]
    sizes = [a * b for a, b in itertools.pairwise(widths)]
    operations = 2 * CHAINS * rows * (3 * sum(sizes) - sizes[0])  # the inputs need no gradient
    return (
        f"| {'-'.join(map(str, widths))} | {rows:,} | {1e3 * ours:.2f} | "
        f"{operations / ours / 1e9:.0f} | {seconds['vmap'] / ours:.1f} | "
        f"{seconds['hand'] / ours:.1f} |"
    )


def main() -> None:
    torch.manual_seed(0)
    print_machine()
    print("| Network | Rows | Fused, ms | GFLOP/s | vmap(grad) / fused | By hand / fused |")
    print("|---|---|---|---|---|---|")
    for widths, rows in CASES:
        print(compare(widths, rows))


if __name__ == "__main__":
    main()
