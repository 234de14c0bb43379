"""Which parameters the approximation covers."""

import fnmatch
import itertools
import operator
from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

from torch import Tensor, nn

from bdl._nested import tensors_in
from bdl.laplace.weights._graph import differentiating, parameters_of
from bdl.laplace.weights._layers import is_linear
from bdl.laplace.weights._problem import Pass, Problem

Choice = str | nn.Module | Tensor
Parameters = dict[str, nn.Parameter]
_BATCHES_SEARCHED = 32  # of four rows, for layers that the first has not called


def choose(
    model: nn.Module,
    layers: Choice | Iterable[Choice] | None,
    noise: set[Tensor],
    problem: Callable[[], Problem],
) -> Parameters:
    """The chosen parameters in the model's order. `noise` holds those of the likelihood."""
    weights = {
        name: param
        for name, param in parameters_of(model).items()
        if param.is_floating_point() and param.numel() and param not in noise
    }
    if not weights:
        raise ValueError("the model has no real parameters to be uncertain about")
    _check_usable(weights)
    layers = "last" if layers is None else layers
    is_one = isinstance(layers, Choice) or not isinstance(layers, Iterable)
    chosen: set[Tensor] = set()
    for item in [layers] if is_one else layers:  # type: ignore[union-attr]
        chosen.update(_matches(model, item, weights, problem))
    if not chosen:
        raise ValueError('layers is empty: name some layers, or use "last" or "all"')
    return {name: param for name, param in weights.items() if param in chosen}


def _check_usable(weights: Parameters) -> None:
    for name, param in weights.items():
        if param.is_inference():
            raise ValueError(
                f"{name!r} can have no gradient: build the model outside inference_mode"
            )
        if hasattr(param, "full_tensor"):
            raise ValueError(f"{name!r} is sharded: load the weights into an unsharded model")


def _trainable_first(params: Iterable[nn.Parameter]) -> list[nn.Parameter]:
    """The trainable ones, unless all are frozen, as in a model that was loaded only to predict."""
    params = list(params)
    return [param for param in params if param.requires_grad] or params


def _matches(
    model: nn.Module, item: Any, weights: Parameters, problem: Callable[[], Problem]
) -> list[nn.Parameter]:
    if isinstance(item, nn.Module | Tensor):
        inside = set(item.parameters()) if isinstance(item, nn.Module) else {item}
        if not (found := [param for param in weights.values() if param in inside]):
            raise ValueError(
                f"layers holds a {type(item).__name__} that has none of the model's weights: give "
                "a part of this very model, or its name"
            )
        return _trainable_first(found)
    if not isinstance(item, str):
        raise TypeError(f'layers takes "last", "all", names, patterns or modules, got {item!r}')
    if item in ("last", "all"):
        candidates = _trainable_first(weights.values())
        return candidates if item == "all" else _last(problem(), candidates)
    return _trainable_first(_named(model, item, weights))


def _named(model: nn.Module, wanted: str, weights: Parameters) -> list[nn.Parameter]:
    """A name from the top of the model comes first, and then one at any depth."""
    usable = set(weights.values())
    paths = {  # a tied parameter has several
        name.replace("_orig_mod.", ""): param
        for name, param in model.named_parameters(remove_duplicate=False)
        if param in usable
    }
    for pattern in (f"{wanted}.*", f"*.{wanted}.*"):
        if found := [p for path, p in paths.items() if fnmatch.fnmatchcase(f"{path}.", pattern)]:
            return found
    if any(wanted in path for path in paths):
        advice = f"for every name that contains it, use {f'*{wanted}*'!r}"
    else:
        advice = f"its last parameters are {', '.join(list(paths)[-4:])}"
    raise ValueError(f"the model has no layer or parameter {wanted!r}: {advice}")


def _last(problem: Problem, candidates: list[nn.Parameter]) -> list[nn.Parameter]:
    """The linear layers that feed the output with no other in between: one for each head."""
    usable = set(candidates)
    owned = {
        module: [param for param in _own_parameters(module) if param in usable]
        for module in problem.model.modules()
    }
    linear = [module for module, params in owned.items() if params and is_linear(module)]
    unseen, last = set(linear), list[nn.Parameter]()
    # A head may serve only some rows, such as those of one task.
    others = itertools.islice(problem.small_batches(seed=0), _BATCHES_SEARCHED)
    for batch in itertools.chain([problem.first_batch], others):
        with differentiating(problem.model, candidates):
            found = problem.run(batch, linear)
        heads = [param for module in _heads(found) for param in owned[module]]
        # A weight may be used with no call of its layer, or inside TorchScript.
        if (latest := _latest_matrix(found, usable)) is not None and latest not in set(heads):
            heads = next(params for params in owned.values() if latest in set(params))
        last += heads
        unseen -= {module for module, calls in found.calls.items() if calls}
        if not unseen:
            break
    return last or candidates


def _nodes(found: Pass, stops: Container[Any] = ()) -> Iterator[Any]:
    """The autograd graph behind the distribution, as far back as `stops`."""
    waiting, seen = [tensor.grad_fn for tensor in tensors_in(found.distribution)], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            waiting += [] if node in stops else [earlier for earlier, _ in node.next_functions]


def _heads(found: Pass) -> set[nn.Module]:
    ends = {call.output.grad_fn: m for m, calls in found.calls.items() for call in calls}
    return {ends[node] for node in _nodes(found, ends) if node in ends}


def _latest_matrix(found: Pass, usable: set[nn.Parameter]) -> nn.Parameter | None:
    uses = [
        (node._sequence_nr(), weight)
        for node in _nodes(found)
        for earlier, _ in node.next_functions
        if (weight := getattr(earlier, "variable", None)) in usable and weight.ndim > 1
    ]
    return max(uses, key=operator.itemgetter(0))[1] if uses else None


def _own_parameters(module: nn.Module) -> Iterable[nn.Parameter]:
    # A parametrised layer keeps its weight's parts in a child.
    return module.parameters(recurse=nn.utils.parametrize.is_parametrized(module))
