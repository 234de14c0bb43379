"""Layers from 4 values to 4, which hold, cache or derive their weights in many ways."""

import types
import warnings

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint


class Square(nn.Linear):
    def __init__(self):
        super().__init__(4, 4)


class SwitchesInTrain(Square):
    rate = 0.5

    def train(self, mode=True):
        self.rate = 0.5 if mode else 0.0
        return super().train(mode)

    def forward(self, x):
        return super().forward(F.dropout(x, self.rate))


class SwitchesAHelper(Square):
    def __init__(self):
        super().__init__()
        self.helper = types.SimpleNamespace(gain=2.0)

    def train(self, mode=True):
        self.helper.gain = 2.0 if mode else 1.0
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) * self.helper.gain


class MergesAdapter(nn.Module):
    """Folds a low-rank update into a frozen layer in eval mode, as some LoRA layers do."""

    def __init__(self):
        super().__init__()
        self.base, self.merged = Square().requires_grad_(False), False
        self.a, self.b = nn.Parameter(torch.randn(4, 1)), nn.Parameter(torch.randn(1, 4))

    def train(self, mode=True):
        if mode == self.merged:
            self.base.weight.data += (-1 if mode else 1) * (self.a @ self.b).data
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return self.base(x) + (0 if self.merged else x @ (self.a @ self.b).T)


class CachesInEval(Square):
    cache = None

    def forward(self, x):
        if self.training:
            return x @ self.weight.tanh()
        if self.cache is None:
            self.cache = self.weight.detach().tanh()
        return x @ self.cache


class CachesByVersion(Square):
    def __init__(self):
        super().__init__()
        self.cache = {}

    def forward(self, x):
        return x @ self.cache.setdefault(self.weight._version, self.weight.detach().sin())


class DerivesWhenLoaded(Square):
    def __init__(self):
        super().__init__()
        self.register_buffer("derived", self.weight.detach().cos(), persistent=False)
        self.register_load_state_dict_post_hook(DerivesWhenLoaded.derive)

    def derive(self, _):
        self.derived.copy_(self.weight.detach().cos())

    def forward(self, x):
        return x @ self.derived


class KeepsAliases(Square):
    def __init__(self):
        super().__init__()
        self.listed, bias = [self.weight], self.bias
        self.shift = lambda x: x + bias

    def forward(self, x):
        if not hasattr(self, "view") or self.view.device != x.device:
            self.view = self.weight.data.T
        return self.shift(x @ self.listed[0] + x @ self.view)


class HasExtraState(Square):
    def __init__(self):
        super().__init__()
        self.extra = types.SimpleNamespace(gain=1.0, shift=torch.zeros(4))

    def wander(self):
        self.extra.gain, self.extra.shift = torch.rand(()).item(), torch.randn(4)

    def get_extra_state(self):
        return {"gain": self.extra.gain, ("shift", 1): [self.extra.shift]}

    def set_extra_state(self, state):
        self.extra.gain, (self.extra.shift,) = state["gain"], state["shift", 1]

    def forward(self, x):
        return super().forward(x) * self.extra.gain + self.extra.shift.to(x)


class RenamesItsState(Square):
    def _save_to_state_dict(self, destination, prefix, keep_vars):
        destination[prefix + "joined"] = torch.cat([self.weight, self.bias[None]]).detach()

    def _load_from_state_dict(self, state, prefix, *args):
        self.weight.data, self.bias.data = state[prefix + "joined"].to(self.bias).split([4, 1])
        self.bias.data = self.bias.data[0]


class CountsCalls(Square):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        return super().forward(x) + self.calls.sin()


class FollowsATeacher(Square):
    def __init__(self):
        super().__init__()
        self.teacher = Square().requires_grad_(False)

    def wander(self):
        self.teacher.weight.data.lerp_(self.weight.data, 0.1)

    def forward(self, x):
        return super().forward(x) + self.teacher(x)


class Graph(Square):
    def __init__(self):
        super().__init__()
        self.register_buffer("edges", torch.randn(4, 4).relu().to_sparse())

    def forward(self, x):
        return (self.edges @ super().forward(x).T).T


class Through(nn.Module):
    def __init__(self, inner, call):
        super().__init__()
        self.inner, self.call = inner, call

    def forward(self, x):
        return self.call(self.inner, x)


class FreezesInEval(Square):
    def train(self, mode=True):
        self.bias.requires_grad_(False)
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) * (1 + (self.training and self.bias.requires_grad))


def with_a_zero_stride():
    layer = Square()
    layer.bias = nn.Parameter(torch.randn(4).as_strided((1, 4), (0, 1)))
    return layer


def tied():
    layers = nn.Sequential(Square(), nn.Tanh(), Square())
    layers[2].weight = layers[0].weight
    return layers


def quietly(make):
    def build():
        with warnings.catch_warnings(action="ignore"):
            return make()

    return build


KINDS = {
    kind.__name__: kind
    for kind in (
        *(Square, SwitchesInTrain, SwitchesAHelper, MergesAdapter, CachesInEval, CachesByVersion),
        *(DerivesWhenLoaded, KeepsAliases, HasExtraState, RenamesItsState, CountsCalls),
        *(FollowsATeacher, Graph, FreezesInEval, with_a_zero_stride, tied),
    )
} | {
    "frozen": lambda: Square().requires_grad_(False),
    "batch norm": lambda: nn.BatchNorm1d(4),
    "writes to its input": lambda: Through(
        Square(), lambda inner, x: inner(x.contiguous().mul_(2))
    ),
    "returns a weight": lambda: Through(Square(), lambda inner, x: inner.bias.expand_as(x)),
    "checkpointed": lambda: Through(Square(), lambda f, x: checkpoint(f, x, use_reentrant=False)),
    "pruned": lambda: prune.random_unstructured(Square(), "weight", 0.5),
    "weight norm": lambda: parametrizations.weight_norm(Square()),
    "weight norm by hook": quietly(lambda: nn.utils.weight_norm(Square())),
    "spectral norm": lambda: parametrizations.spectral_norm(Square()),
    "spectral norm by hook": lambda: nn.utils.spectral_norm(Square()),
    "orthogonal": lambda: parametrizations.orthogonal(Square()),
    "scripted": quietly(lambda: torch.jit.script(nn.Sequential(nn.Linear(4, 4), nn.Dropout()))),
    "lstm": lambda: Through(nn.LSTM(4, 4), lambda inner, x: inner(x)[0]),
    "transformer": lambda: Through(
        nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), lambda inner, x: inner(x[None])[0]
    ),
    "renormalised rows": lambda: Through(
        nn.Embedding(4, 4, max_norm=0.5).requires_grad_(False), lambda f, x: x + f(x.argmax(1))
    ),
}


def build(names, device="cpu"):
    """The same model at every call."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        return nn.Sequential(*(KINDS[name]() for name in names)).to(device)


def wander(model):
    """Move everything that training could."""
    with torch.no_grad():
        for param in model.parameters():
            if param.requires_grad:
                param.add_(0.3 * torch.randn_like(param))
        for module in model.modules():
            if isinstance(module, nn.BatchNorm1d):
                module(torch.randn(8, 4, device=module.weight.device))
            elif isinstance(module, HasExtraState | FollowsATeacher):
                module.wander()
