"""Bayes by Backprop for any module."""

import contextlib
import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from bdl import _checks, likelihoods
from bdl._batches import Forward, check_forward
from bdl._files import StrPath
from bdl._modules import substituted, tensor_slots, unwrap
from bdl._outputs import LikelihoodLike
from bdl._seeds import seeded
from bdl.ensemble import Ensemble, Predictive
from bdl.vi import _passes, _trainers
from bdl.vi._batch_statistics import update_batch_statistics
from bdl.vi._call import eval_undone, with_own_eval
from bdl.vi._caller import Aliases, Arguments, Caller, Parts
from bdl.vi._choice import chosen_names, find_parameter, refuse_scripts
from bdl.vi._kl import summed_kl
from bdl.vi._passes import is_transformed
from bdl.vi._prior_means import PriorMeans
from bdl.vi._references import copy_model
from bdl.vi._weights import Gaussian, random_entries

_NOT_GIVEN = object()


class MeanField(nn.Module):
    """A copy of a network with an independent Gaussian on each weight (Blundell et al. 2015).

    Train it as you would train the model, but add `net.kl() / num_data` to the mean negative
    log-likelihood, and use no weight decay. Every call draws new weights. Frozen parameters, pruned
    entries and an embedding's padding row stay fixed.

    Args:
        model: Any module. It is left as it was, and its weights are the starting means.
        prior_std: The standard deviation of each weight's Gaussian prior.
        prior_mean: `None` centres the prior on zero. `"initial"` centres it on the model's weights
            as they are now, which are kept as the buffers `net.prior_means`.
        init_std: The standard deviation with which each weight starts. It should be small beside
            the weights.
        layers: The parts of the model that become random, given as names, modules or module types.
            Without it, all do. The other parameters train as usual.
        local_reparameterization: Whether, in training, a linear layer may draw its outputs in place
            of its weights (Kingma et al. 2015). That gives each example its own weights, and lowers
            the gradient's noise. A layer does so if the call uses it once, on one row for each
            example. Pass `False` if the loss combines the rows of a batch, as a contrastive loss
            does.
        likelihood: The likelihood of the ensembles that it draws, as in `Ensemble`. It is kept as
            `net.likelihood`. Its own parameters, such as a noise level, are among
            `net.parameters()` and train as usual.
        forward: How those ensembles run a batch, as in `Ensemble`.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(200, 4)
        y = (x[:, 0] > 0).long()
        net = bdl.vi.MeanField(torch.nn.Linear(4, 2), prior_std=1.0, likelihood="categorical")

        optimizer = torch.optim.Adam(net.parameters(), lr=0.05)
        for step in range(100):
            optimizer.zero_grad()
            loss = net.likelihood.loss(net(x), y) + net.kl() / len(x)
            loss.backward()
            optimizer.step()

        probs = net.predictive(x, samples=10).probs
        assert (probs.argmax(1) == y).float().mean() > 0.9
        ```
    """

    # A Trainer then averages the whole loss over accumulated batches, the KL term included.
    accepts_loss_kwargs = False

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
        refuse_scripts(model)
        self.names = chosen_names(model := unwrap(model), layers)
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
        self._make_helpers(drew_outputs=None, barred=set())

    def _make_helpers(self, drew_outputs: list[str] | None, barred: set[nn.Module]) -> None:
        """These are never pickled or copied, but made anew for each copy."""
        self._caller = Caller(Aliases(self.model, self._means()), drew_outputs, barred)
        self._reminder = _trainers.KLReminder()
        self._signed_forward = _trainers.with_signature_of(self.model, MeanField.forward)

    def __getstate__(self) -> dict[str, Any]:
        if self._caller.call is not None:  # a hook is saving the model, which holds a draw
            return copy.deepcopy(self).__getstate__()
        state = super().__getstate__()
        del state["_caller"], state["_reminder"], state["_signed_forward"]
        return state | {"_local": self._caller.drew_outputs, "_barred": self._caller.barred}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _upgraded(state)
        drew_outputs, barred = state.pop("_local"), state.pop("_barred")
        super().__setstate__(state)
        self._make_helpers(drew_outputs, barred)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        call, self._caller.call = self._caller.call, None
        try:
            with call.paused() if call else contextlib.nullcontext():
                copy_model(self.model, memo)  # the next line finds the copy in the memo
                twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        finally:
            self._caller.call = call
        return twin

    def __getattr__(self, name: str) -> Any:
        if name in _trainers.SHOWN_THROUGH:
            return getattr(self.model, name)
        return super().__getattr__(name)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        self._caller.shortcut = None  # the model is changing its device or dtype
        return super()._apply(*args, **kwargs)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The state dict, as in torch, except that tied weights are copies.

        They are copied because safetensors refuses tensors that share memory.
        """
        state, distinct = super().state_dict(*args, **kwargs), dict(self.named_parameters())
        for name, param in self.named_parameters(remove_duplicate=False):
            key = kwargs.get("prefix", "") + name
            if name not in distinct and state.get(key, param) is not param:
                state[key] = state[key].clone()
        return state

    def _means(self) -> list[Tensor]:
        model = self.model
        return [find_parameter(model, name) for name in self.names]

    def _gaussians(self, modules: Iterable[nn.Module] | None = None) -> dict[int, Gaussian]:
        """By the `id` of their means."""
        means = self._means()
        masks = random_entries(self.model.modules() if modules is None else modules)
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
        """Run the model on a new draw of the weights.

        Args:
            *inputs: The model's positional arguments.
            labels: Passed on to the model, if given. It is named here because a Hugging Face
                `Trainer` looks for it in this signature.
            **keyword_inputs: The model's other keyword arguments.
        """
        if labels is not _NOT_GIVEN:
            keyword_inputs["labels"] = labels
        if torch.compiler.is_compiling() and self._is_traceable():
            drawn = {key: gaussian.draw() for key, gaussian in self._gaussians().items()}
            with substituted(tensor_slots(self.model), drawn):
                return self.model(*inputs, **keyword_inputs)
        return self._forward((inputs, keyword_inputs))

    def _is_traceable(self) -> bool:
        is_local = self.training and self._may_draw_outputs
        return not (is_local or self._caller.aliases.attributes or self._with_own_eval())

    @torch._disable_dynamo
    def _forward(self, arguments: Arguments) -> Any:
        model = self.model
        modules = dict(model.named_modules())
        parts = Parts(model, modules, self._gaussians(modules.values()))
        is_plain_training = self.training and not is_transformed()
        if is_plain_training:
            self._reminder.look(parts.gaussians.values())
        return self._caller.run(parts, arguments, is_plain_training and self._may_draw_outputs)

    def kl(self) -> Tensor:
        """The KL divergence of the weights' Gaussians from the prior, summed over all of them.

        Divide it by the number of training examples, and add it to the mean loss.
        """
        self._reminder.is_needed = False
        gaussians = list(self._gaussians().values())
        if self.prior_means is not None:
            self.prior_means.warn_if_replaced(gaussians)
        shortcut, self._caller.shortcut = self._caller.shortcut, None
        return summed_kl(gaussians, shortcut)

    @torch.no_grad()
    def _drawn_state(self) -> dict[str, Any]:
        drawn = {key: gaussian.draw() for key, gaussian in self._gaussians().items()}
        with substituted(tensor_slots(self.model), drawn):
            return self.model.state_dict()

    def draw(self) -> dict[str, Any]:
        """One draw of the weights, as a state dict for the original model in training mode.

        Like a call of the network, it uses torch's global generator.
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
        """Draw the weights several times, and keep the draws as an `Ensemble`.

        Args:
            n: The number of draws.
            loader: Training batches, from which each draw gets BatchNorm statistics of its own.
                Without it, all draws share the statistics of training. It is read once for each
                draw, so it cannot be an iterator.
            directory: A folder in which to keep the draws as files. It must hold no samples yet.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.

        Returns:
            An ensemble on a copy of the model, whose tensors have the original model's names.
        """
        n, device = _checks.integer("n", n, 1), self._means()[0].device
        if isinstance(loader, Iterator):
            raise ValueError("loader is read once for each draw, so it cannot be an iterator")
        plain = copy_model(self.model, copies := dict[int, Any]())
        random = {id(find_parameter(plain, name)) for name in self.names}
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
                    update_batch_statistics(plain, self._run_batch, loader, device)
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
        """The distribution of the targets at `data`, averaged over new draws of the weights.

        It is `ensemble(samples, loader=loader, seed=seed).predictive(data, ...)`. To predict more
        than once, keep that ensemble.

        Args:
            data: One batch, or a loader of batches.
            samples: The number of draws of the weights.
            seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
            loader: Training batches for the BatchNorm statistics, as in `ensemble`.
            likelihood: Replaces the network's likelihood for this call.
            forward: Replaces the `forward` that the network was given, for this call.
            progress: Whether to show a progress bar on a terminal.
        """
        ensemble = self.ensemble(_checks.integer("samples", samples, 1), loader=loader, seed=seed)
        return ensemble.predictive(data, likelihood=likelihood, forward=forward, progress=progress)


def _upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A copy of a pickle's state, with the entries that older versions did not write."""
    state = dict(state)
    if "prior_mean" not in state:
        state |= {"prior_mean": None, "prior_means": None}
    if "_barred" not in state:  # pickled by version 0.1
        state |= {"_barred": set(), "_may_draw_outputs": state["_local"] != []}
        state |= {"likelihood": None, "_run_batch": None}
        state.pop("_recent", None)  # its cache of variances
    return state
