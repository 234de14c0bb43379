"""Bayes by Backprop for any module."""

import contextlib
import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from bdl import _checks, likelihoods
from bdl._batches import Forward, Reader, check_forward
from bdl._files import StrPath
from bdl._loaders import batches_in
from bdl._modules import substituted, tensor_slots, unwrap
from bdl._nested import map_tensors, tensors_in, to_device
from bdl._outputs import LikelihoodLike
from bdl._seeds import seeded
from bdl.ensemble import Ensemble, Predictive
from bdl.vi import _local, _passes, _trainers
from bdl.vi._call import Call, Change, eval_undone, with_own_eval
from bdl.vi._kl import Shortcut, summed_kl
from bdl.vi._passes import is_transformed
from bdl.vi._prior_means import PriorMeans
from bdl.vi._references import Redirection, attributes, copy_model
from bdl.vi._weights import Gaussian, random_entries

Modules = dict[str, nn.Module]

_NOT_GIVEN: Any = object()
_TRANSIENT = (
    "_holders",
    "_held",
    "_signed_forward",
    "_shortcut",
    "_drew_weights",
    "_call",
    "_reminder",
    "_watched",
)


def _refuse_scripts(model: nn.Module) -> None:
    for part in model.modules():
        is_script = isinstance(part, torch.jit.ScriptModule)
        if is_script and (part is model or any(p.requires_grad for p in part.parameters())):
            raise TypeError(
                "MeanField cannot draw the weights of a TorchScript module: pass the model as it "
                "was before torch.jit.script or torch.jit.trace"
            )


def _chosen(model: nn.Module, layers: Any) -> list[str]:
    """The names of the parameters that `layers` picks."""
    named = dict(model.named_parameters())
    if not named:
        raise ValueError(f"{type(model).__name__} has no parameters, so there is nothing to infer")
    if any(map(nn.parameter.is_lazy, named.values())):
        raise ValueError("the model has lazy parameters: run it on one batch first")
    picked: set[int] = set()
    known = dict(model.named_modules(remove_duplicate=False)) | dict(
        model.named_parameters(remove_duplicate=False)
    )
    single = layers is None or isinstance(layers, str | type | nn.Module)
    for layer in [layers] if single else layers:
        found = [
            part
            for name, part in known.items()
            if layer is None
            or layer is part
            or (isinstance(part, layer) if isinstance(layer, type) else layer == name)
        ]
        if not found:
            raise ValueError(f"layers holds {layer!r}, which matches nothing in the model")
        for part in found:
            picked.update(map(id, part.parameters() if isinstance(part, nn.Module) else [part]))
    names = [name for name, param in named.items() if id(param) in picked and param.requires_grad]
    if not names:
        raise ValueError("the chosen layers have no parameters that require a gradient")
    if unreal := [name for name in names if named[name].is_complex()]:
        raise TypeError(f"{unreal[0]} is complex: choose real parameters with layers=")
    return names


def _parameter(model: nn.Module, name: str) -> Tensor:
    """Also finds what `functional_call` put there, and what later pruning has renamed."""
    *path, key = name.split(".")
    owner: Any = model
    for part in path:  # several times as fast as get_submodule, and this runs at every step
        owner = owner._modules[part]
    for known in (key, f"{key}_orig", key.removesuffix("_orig")):
        if (param := owner._parameters.get(known)) is not None:
            return param
    raise ValueError(f"the model no longer has the parameter {name}: make a new MeanField of it")


def _cloned_buffers(model: nn.Module) -> dict[int, Tensor]:
    return {id(buffer): buffer.clone() for buffer in model.buffers()}


def _versions(inputs: list[Tensor]) -> list[int]:
    return [x._version for x in inputs if not x.is_inference()]


def _update_batch_statistics(
    model: nn.Module, forward: Forward | None, loader: Any, device: torch.device
) -> None:
    reader = Reader(model, forward)
    takes_one = forward is None and len(reader.positional) == len(reader.required) == 1

    def run(batch: Any) -> Any:
        if takes_one and isinstance(batch, tuple | list) and isinstance(batch[0], Tensor):
            batch = batch[0]  # no targets are needed, so anything may follow the input
        return reader(to_device(batch, device))[0]

    # Torch gives a module the first item of each batch, so wrap both the model and the batches.
    runner = nn.ModuleList([model])
    vars(runner)["forward"] = run
    batches = ([batch] for batch in batches_in(loader, reader, any_iterable=True))
    if (first := next(batches, None)) is None:
        raise ValueError("loader has no batches, so it gives no BatchNorm statistics")
    flags = {module: module.training for module in runner.modules()}
    torch.optim.swa_utils.update_bn(itertools.chain([first], batches), runner)
    for module, flag in flags.items():
        module.training = flag


class MeanField(nn.Module):
    """A copy of `model` with an independent Gaussian on each weight (Blundell et al. 2015).

    Train it on `mean NLL + net.kl() / num_data`, with no weight decay. The means start at the
    model's weights and the standard deviations at `init_std`. `layers` limits it to some names,
    modules or module types; the other parameters train as usual. Frozen parameters, pruned entries
    and padding rows stay fixed.

    The prior is centred on zero. With `prior_mean="initial"` it is centred on the model's weights
    as they are now, which are kept as the buffers `net.prior_means`.

    Every call draws new weights. In training, a linear layer that the call uses once, on one row
    per example, draws its outputs instead, which gives each example its own weights and lowers the
    noise (Kingma et al. 2015). Pass `local_reparameterization=False` if the loss combines the rows
    of a batch, as a contrastive loss does.

    `likelihood` and `forward` are those of the ensembles that it draws. The likelihood is kept as
    `net.likelihood`; its parameters, such as a noise level, are among the net's and train as usual.
    """

    # A Trainer then averages the whole loss over accumulated batches, the KL term included.
    accepts_loss_kwargs = False

    _call: Call | None
    _watched: bool
    _shortcut: Shortcut | None
    _drew_weights: set[nn.Module]

    def __init__(
        self,
        model: nn.Module,
        prior_std: float = 1.0,
        *,
        prior_mean: str | int | None = None,
        init_std: float = 0.01,
        layers: str | type | nn.Module | Sequence[str | type | nn.Module] | None = None,
        local_reparameterization: bool = True,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
    ) -> None:
        super().__init__()
        self.prior_std = _checks.positive("prior_std", prior_std)
        self.prior_mean = _checks.prior_mean("prior_mean", prior_mean)
        start = 2 * math.log(_checks.positive("init_std", init_std))
        check_forward(forward)
        _refuse_scripts(model)
        self.names = _chosen(model := unwrap(model), layers)
        self.model = copy_model(model, copies := dict[int, Any]())
        self.log_variances = nn.ParameterList(
            torch.full_like(mean, start) for mean in self._means()
        )
        self.prior_means = PriorMeans(self._means(), start) if self.prior_mean else None
        # One that is a part of the model has been copied with it.
        self.likelihood = (
            None
            if likelihood is None
            else likelihoods.resolve(copies.get(id(likelihood), likelihood))
        )
        self._run_batch = forward
        self.training = model.training
        self._may_draw_outputs = local_reparameterization
        self._local: list[str] | None = None  # the layers that drew outputs in the last call
        self._barred: set[nn.Module] = set()  # the layers that once needed their weights after all
        vars(self).update(self._transient_state())

    def _transient_state(self) -> dict[str, Any]:
        """What is neither pickled nor copied."""
        means = {id(mean): mean.detach() for mean in self._means()}
        redirect = Redirection(self.model, means)
        holders = [
            (module, key)
            for module, key in attributes(self.model)
            if redirect(value := vars(module)[key]) is not value
        ]
        return {
            "_holders": holders,  # plain attributes that also hold a random parameter
            "_held": {
                i: mean for i, mean in enumerate(self._means()) if id(mean) in redirect.found
            },
            "_signed_forward": _trainers.with_signature_of(self.model, MeanField.forward),
            "_shortcut": None,  # left by the last call, for the gradient of `kl`
            "_drew_weights": set(),  # the linear layers that did so in the last call
            "_call": None,
            "_watched": False,  # whether a call has been watched for rows that are combined
            "_reminder": _trainers.KLReminder(),
        }

    def __getstate__(self) -> dict[str, Any]:
        if self._call is not None:  # a hook is saving the model, which holds a draw
            return copy.deepcopy(self).__getstate__()
        return {
            key: value for key, value in super().__getstate__().items() if key not in _TRANSIENT
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_barred" not in state:  # pickled by version 0.1
            state = state | {"_barred": set(), "_may_draw_outputs": state["_local"] != []}
            state |= {"likelihood": None, "_run_batch": None}
            state.pop("_recent", None)  # its cache of variances
        if "prior_mean" not in state:
            state = state | {"prior_mean": None, "prior_means": None}
        super().__setstate__(state)
        vars(self).update(self._transient_state())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        call, self._call = self._call, None
        try:
            with call.paused() if call else contextlib.nullcontext():
                copy_model(self.model, memo)  # the next line finds the copy in the memo
                twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        finally:
            self._call = call
        return twin

    def __getattr__(self, name: str) -> Any:
        if name in _trainers.SHOWN_THROUGH:
            return getattr(self.model, name)
        return super().__getattr__(name)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self._shortcut = None  # the model is changing its device or dtype
        return super()._apply(*args, **kwargs)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """As in torch, but tied weights are copies: safetensors refuses shared memory."""
        state, distinct = super().state_dict(*args, **kwargs), dict(self.named_parameters())
        for name, param in self.named_parameters(remove_duplicate=False):
            key = kwargs.get("prefix", "") + name
            if name not in distinct and state.get(key, param) is not param:
                state[key] = state[key].clone()
        return state

    def _means(self) -> list[Tensor]:
        model = self.model
        return [_parameter(model, name) for name in self.names]

    def _gaussians(self, modules: Modules | None = None) -> dict[int, Gaussian]:
        """By the `id` of their means."""
        means = self._means()
        masks = random_entries(self.model.modules() if modules is None else modules.values())
        log_variances: Any = self.log_variances._parameters.values()
        centres = [None] * len(means) if self.prior_means is None else self.prior_means
        prior_std, may_fuse = self.prior_std, _passes.are_worthwhile(means)
        return {
            id(mean): Gaussian(mean, log_variance, masks[id(mean)], centre, prior_std, may_fuse)
            for mean, log_variance, centre in zip(means, log_variances, centres, strict=True)
        }

    def _with_own_eval(self) -> list[nn.Module]:
        return with_own_eval(self.model.modules(), set(map(id, self._means())))

    @_trainers.SignedMethod
    def forward(self, *inputs: Any, labels: Any = _NOT_GIVEN, **keyword_inputs: Any) -> Any:
        """Run the model on a new draw. A Trainer reads the name `labels` from this signature."""
        if labels is not _NOT_GIVEN:
            keyword_inputs["labels"] = labels
        if torch.compiler.is_compiling() and self._is_traceable():
            drawn = {key: gaussian.draw() for key, gaussian in self._gaussians().items()}
            with substituted(tensor_slots(self.model), drawn):
                return self.model(*inputs, **keyword_inputs)
        return self._forward(inputs, keyword_inputs)

    def _is_traceable(self) -> bool:
        is_local = self.training and self._may_draw_outputs
        return not (is_local or self._holders or self._with_own_eval())

    @torch._disable_dynamo
    def _forward(self, inputs: Any, keywords: Any) -> Any:
        modules = dict(self.model.named_modules())  # walking them is slow, so it is done once
        gaussians = self._gaussians(modules)
        tensors = tensors_in((inputs, keywords))
        if self.training and not is_transformed():
            self._reminder.look(gaussians.values())
            if self._may_draw_outputs and tensors and tensors[0].ndim and not tensors[0].is_nested:
                return self._forward_locally(modules, gaussians, tensors, inputs, keywords)
        with self._running(modules, gaussians):
            return self.model(*inputs, **keywords)

    def _forward_locally(
        self,
        modules: Modules,
        gaussians: dict[int, Gaussian],
        tensors: list[Tensor],
        inputs: Any,
        keywords: Any,
    ) -> Any:
        """A call in which layers draw their outputs. If one should not have, it is run again."""
        is_first = self._local is None
        rewind = _local.rewinder(next(iter(gaussians.values())).mean.device)
        spare = map_tensors(Tensor.clone, (inputs, keywords)) if is_first else None
        if spare and torch._C._autograd._top_saved_tensors_default_hooks(True):
            self._rehearse(*spare)
            rewind()
        means, versions, buffers = list(gaussians), _versions(tensors), dict[int, Tensor]()
        layers = _local.candidates(modules, gaussians, {means[i] for i in self._held})
        batch = len(tensors[0])
        watches = batch > 1 and not self._watched
        while True:
            noise = _local.LocalNoise(
                gaussians, layers.values(), self._barred, batch, self._drew_weights
            )
            rows = noise.watching_rows() if watches else contextlib.nullcontext()
            with self._running(modules, gaussians, noise, buffers), rows:
                output = self.model(*inputs, **keywords)
            if not noise.conflicts:
                vars(self).update(  # a module's own __setattr__ is slow
                    _local=[name for name, layer in layers.items() if layer in noise.outputs],
                    _drew_weights=set(noise.drawn),
                    _shortcut=noise.shortcut,
                    _watched=self._watched or watches,
                )
                return output
            del output
            rewind()
            self._barred |= noise.conflicts
            buffers = _cloned_buffers(self.model)  # running statistics have seen this batch already
            if _versions(tensors) != versions:
                if spare is None:
                    raise RuntimeError(
                        "the model changed its input in place, and shares a linear layer that it "
                        "did not share before: pass local_reparameterization=False"
                    )
                inputs, keywords = map_tensors(Tensor.clone, spare)

    def _rehearse(self, inputs: Any, keywords: Any) -> None:
        """Find the shared layers unseen by a checkpoint, whose recomputation will be one pass."""
        self._local = []
        with (
            torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach),
            substituted(tensor_slots(self.model), _cloned_buffers(self.model)),
        ):
            self._forward(*map_tensors(Tensor.clone, (inputs, keywords)))

    @contextlib.contextmanager
    def _running(
        self,
        modules: Modules,
        gaussians: dict[int, Gaussian],
        noise: _local.LocalNoise | None = None,
        buffers: dict[int, Tensor] | None = None,
    ) -> Iterator[None]:
        """Put a draw of all that `noise` does not cover into the model."""
        later = {
            id(p) for layer in (noise.layers if noise else ()) for p in layer._parameters.values()
        }
        drawn = {key: gaussian.draw() for key, gaussian in gaussians.items() if key not in later}
        changes: list[Change] = []
        if self._holders:
            means = list(gaussians)
            redirect = Redirection(
                self.model, {id(p): drawn[means[i]] for i, p in self._held.items()}
            )
            changes = [(vars(m), key, redirect(vars(m).get(key))) for m, key in self._holders]
        if noise:
            changes += noise.changes(modules.values())
        call = Call(
            modules.values(),
            drawn | (buffers or {}),
            changes,
            [noise.while_recomputing()] if noise else [],
            gaussians,
        )
        outer, self._call = self._call, call
        try:
            with call.running():
                yield
        finally:
            self._call = outer

    def kl(self) -> Tensor:
        """The KL divergence from the Gaussian prior, summed over all random weights."""
        self._reminder.is_needed = False
        gaussians = list(self._gaussians().values())
        if self.prior_means is not None:
            self.prior_means.warn_if_replaced(gaussians)
        shortcut, self._shortcut = self._shortcut, None
        return summed_kl(gaussians, shortcut)

    @torch.no_grad()
    def _drawn_state(self) -> dict[str, Any]:
        drawn = {key: gaussian.draw() for key, gaussian in self._gaussians().items()}
        with substituted(tensor_slots(self.model), drawn):
            return self.model.state_dict()

    def draw(self) -> dict[str, Any]:
        """One draw of the weights, as a state dict for the original model in training mode.

        It uses the global generator, as a call does.
        """
        with eval_undone(self._with_own_eval()):
            return copy.deepcopy(self._drawn_state())

    def ensemble(
        self,
        n: int,
        *,
        loader: Iterable[Any] | None = None,
        directory: StrPath | None = None,
        seed: int | None = None,
    ) -> Ensemble:
        """`n` draws of the weights, under the original model's names.

        With a `loader` of training batches, each draw gets BatchNorm statistics of its own.
        Otherwise all share those of training.
        """
        n, device = _checks.integer("n", n, 1), self._means()[0].device
        if isinstance(loader, Iterator):
            raise ValueError("loader is read once for each draw, so it cannot be an iterator")
        plain = copy_model(self.model, copies := dict[int, Any]())
        random = {id(_parameter(plain, name)) for name in self.names}
        for module in with_own_eval(plain.modules(), random):
            module.train()
        likelihood = copy.deepcopy(self.likelihood, copies)
        ensemble = Ensemble(
            plain, directory=directory, likelihood=likelihood, forward=self._run_batch
        )
        if len(ensemble):
            raise FileExistsError(f"{directory} already holds samples; choose an empty directory")
        with seeded(seed, device), eval_undone(self._with_own_eval()):
            for _ in range(n):
                plain.load_state_dict(self._drawn_state())
                if loader is not None:
                    _update_batch_statistics(plain, self._run_batch, loader, device)
                ensemble.add()
        return ensemble

    def predictive(
        self,
        data: Any,
        *,
        samples: int = 30,
        seed: int | None = None,
        loader: Iterable[Any] | None = None,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
        progress: bool = True,
    ) -> Predictive:
        """The distribution of the targets at `data`: a mixture over `samples` new draws.

        It is `ensemble(samples, loader=loader, seed=seed).predictive(data, ...)`. To predict more
        than once, keep that ensemble.
        """
        ensemble = self.ensemble(_checks.integer("samples", samples, 1), loader=loader, seed=seed)
        return ensemble.predictive(data, likelihood=likelihood, forward=forward, progress=progress)
