"""Modules that hold or use their weights in unusual ways. Each maps [..., 4] to [..., 4]."""

import functools
import types
import warnings

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint, checkpoint_sequential


class Using(nn.Module):
    """Two linear layers, any other parts, and a function that says how they are used."""

    def __init__(self, use, **parts):
        super().__init__()
        self.use, self.a, self.b = use, nn.Linear(4, 4), nn.Linear(4, 4)
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.use(self, x)


def both(model, x):
    return model.b(model.a(x).tanh())


def changed(change):
    def build():
        model = Using(both)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # the hook form of weight_norm
            change(model)
        return model

    return build


def on_sequences(make, run):
    def use(model, x):
        sequences = model.a(x).reshape(len(x), -1, 4).repeat(1, 2, 1).cumsum(1)
        return (
            model.b(run(model.part, sequences)[:, -1]).reshape(len(x), *[1] * (x.ndim - 2), 4) + x
        )

    return lambda: Using(use, part=make())


def held(hold, use):
    def build():
        model = Using(lambda model, x: both(model, use(model.extra, x)))
        model.extra = hold(model)
        return model

    return build


class Doubling(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x.sin())


class Merging(nn.Linear):
    """Folds a low-rank update into its frozen weight for evaluation."""

    def __init__(self):
        super().__init__(4, 4)
        self.weight.requires_grad_(False)
        self.down, self.up = nn.Parameter(torch.randn(2, 4)), nn.Parameter(torch.randn(4, 2))
        self.merged = False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += (-1 if mode else 1) * (self.up @ self.down).detach()
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.merged else x @ (self.up @ self.down).T)


class Scaling(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("shift", torch.randn(4), persistent=False)
        self.factor = float(torch.rand(())) + 1

    def get_extra_state(self):
        return {"factor": self.factor}

    def set_extra_state(self, state):
        self.factor = state["factor"]

    def forward(self, x):
        return self.factor * x + self.shift


class Adding:
    def __init__(self, layer):
        self.layer = layer

    def hook(self, module, inputs, output):
        return output + self.layer.bias


def patch_forward(model):
    original = model.a.forward
    model.a.forward = lambda x: original(x.sin()) * 2


def add_hooks(model):
    model.a.register_forward_pre_hook(lambda module, inputs: inputs[0].sin())
    model.a.register_forward_hook(lambda module, inputs, output: output.square())
    model.b.register_forward_hook(lambda module, inputs, output: 3 * output, prepend=True)


def lookup(model, x):
    return both(model, x + model.table((x[..., 0] > 0).long() + (x[..., 1] > 0).long()))


def with_lora():
    import peft

    config = peft.LoraConfig(r=2, target_modules=["a", "b"], init_lora_weights=False)
    return peft.get_peft_model(Using(both), config)


def encoder():
    layer = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0, activation="gelu", batch_first=True)
    return nn.TransformerEncoder(layer, 2)


def slopes(layer, x):
    return torch.vmap(torch.func.grad(lambda row: layer(row).sin().sum()))(x)


def first_output(rnn, x):
    return rnn(x)[0]


KINDS = {
    "plain": lambda: Using(both),
    "used twice": lambda: Using(lambda m, x: m.a(both(m, x))),
    "read before": lambda: Using(lambda m, x: both(m, x @ m.a.weight)),
    "read after": lambda: Using(lambda m, x: both(m, x) @ m.a.weight),
    "inner transform": lambda: Using(lambda m, x: m.b(x * slopes(m.a, x))),
    "functional call": lambda: Using(
        lambda m, x: m.b(torch.func.functional_call(m.a, {"bias": 2 * m.a.bias}, x))
    ),
    "tied": changed(lambda m: setattr(m.b, "weight", m.a.weight)),
    "frozen": changed(lambda m: m.a.bias.requires_grad_(False)),
    "pruned": changed(lambda m: prune.l1_unstructured(m.a, "weight", 0.5)),
    "pruned bias": changed(lambda m: prune.l1_unstructured(m.a, "bias", 0.5)),
    "weight_norm hook": changed(lambda m: nn.utils.weight_norm(m.a)),
    "spectral_norm hook": changed(lambda m: nn.utils.spectral_norm(m.a)),
    "weight_norm": changed(lambda m: parametrizations.weight_norm(m.a)),
    "spectral_norm": changed(lambda m: parametrizations.spectral_norm(m.a)),
    "orthogonal": changed(lambda m: parametrizations.orthogonal(m.a, orthogonal_map="cayley")),
    "rnn": on_sequences(lambda: nn.RNN(4, 4, batch_first=True), first_output),
    "gru": on_sequences(lambda: nn.GRU(4, 4, batch_first=True), first_output),
    "lstm": on_sequences(lambda: nn.LSTM(4, 4, 2, batch_first=True), first_output),
    "attention": on_sequences(
        lambda: nn.MultiheadAttention(4, 2, batch_first=True), lambda m, x: m(x, x, x)[0]
    ),
    "encoder": on_sequences(encoder, lambda m, x: m(x)),
    "in a list": held(lambda m: [m.a.weight], lambda extra, x: x @ extra[0]),
    "in a dict": held(lambda m: {"w": (m.b.bias,)}, lambda extra, x: x + extra["w"][0]),
    "in an object": held(lambda m: types.SimpleNamespace(w=m.a.weight), lambda e, x: x @ e.w),
    "in a view": held(lambda m: m.a.weight[1], lambda extra, x: x * extra),
    "in a closure": held(lambda m: lambda x, w=m.a.weight: x @ w + m.b.bias, lambda f, x: f(x)),
    "in a partial": held(
        lambda m: functools.partial(F.linear, weight=m.b.weight), lambda f, x: f(x)
    ),
    "hooks": changed(add_hooks),
    "closure hook": changed(lambda m: m.b.register_forward_hook(lambda *a: a[2] @ m.a.weight)),
    "method hook": changed(lambda m: m.b.register_forward_hook(Adding(m.a).hook)),
    "patched forward": changed(patch_forward),
    "subclass": lambda: Using(both, a=Doubling(4, 4)),
    "merged in eval": lambda: Using(both, a=Merging()),
    "extra state": lambda: Using(lambda m, x: m.scale(both(m, x)), scale=Scaling()),
    "padding": lambda: Using(lookup, table=nn.Embedding(3, 4, padding_idx=1)),
    "lora": with_lora,
}


class _Recomputed(torch.autograd.Function):
    """Checkpointing as libraries write it for themselves."""

    @staticmethod
    def forward(context, function, x):
        context.function, context.x = function, x
        return function(x)

    @staticmethod
    def backward(context, incoming):
        with torch.enable_grad():
            context.function(x := context.x.detach().requires_grad_()).backward(incoming)
        return None, x.grad


def _nested(reentrant, function, x):
    inner = functools.partial(checkpoint, function, use_reentrant=reentrant)
    return checkpoint(inner, x, use_reentrant=not reentrant)


CHECKPOINTS = {
    "module": lambda m, x: checkpoint(m, x, use_reentrant=False),
    "reentrant": lambda m, x: checkpoint(m, x, use_reentrant=True),
    "method": lambda m, x: checkpoint(m.__call__, x, use_reentrant=True),
    "closure": lambda m, x: checkpoint(lambda: m(x), use_reentrant=False),
    "no generator state": lambda m, x: checkpoint(
        m, x, use_reentrant=False, preserve_rng_state=False
    ),
    "sequential": lambda m, x: checkpoint_sequential([m, torch.clone], 2, x, use_reentrant=True),
    "nested": functools.partial(_nested, True),
    "nested in reentrant": functools.partial(_nested, False),
    "own function": _Recomputed.apply,
}
