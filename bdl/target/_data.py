"""A target whose likelihood is a sum over rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from bdl._densities import as_scalar
from bdl._devices import first_accelerator
from bdl._reading import is_frame
from bdl._reading.frames import listed
from bdl._tensors import Tensors
from bdl._vmap import trying
from bdl.target._parts import Part, aligned, read_part
from bdl.target._preparing import Prepared, prepare, warn_of_doubts
from bdl.target._table import Likelihood, OfBatch, Table, data_parameters
from bdl.target._target import Target
from bdl.target._watch import UnreadError, Watcher, probing


class DataTarget(Target):
    def __init__(
        self,
        log_prior: Callable[[Tensors], Tensor | float],
        log_likelihood: Likelihood,
        data: Any,
        init: Mapping[str, Any],
        constraints: Mapping[str, Any] | None,
        labels: Mapping[str, Any] | None,
    ) -> None:
        self._log_prior, self._log_likelihood = log_prior, log_likelihood
        self._given = data, log_likelihood
        super().__init__(self._estimate, init, constraints, labels=labels)
        warn_of_doubts(self._prepared.doubts, stacklevel=3)
        del self._given, self._parts, self._prepared

    def _device_of_data(self, given: Tensors) -> torch.device:
        data = self._given[0]
        arrays = data.values() if isinstance(data, Mapping) else _as_tuple(data)
        return first_accelerator(arrays) or super()._device_of_data(given)

    def _check_start(self) -> Tensor:
        self._check_constraints()
        data, self._log_likelihood = self._given
        if isinstance(data, Mapping) or is_frame(data):
            self._prepare_table(data)
        else:
            given = {f"data[{index}]": part for index, part in enumerate(_as_tuple(data))}
            self._prepare([read_part(name, part) for name, part in aligned(given).items()])
        try:
            return super()._check_start()
        except RuntimeError as error:
            for part in self._parts:
                if part.columns is not None:
                    count = len(part.columns)
                    error.add_note(f"{part.name} has {count} columns: {listed(part.columns, 20)}")
            raise
        except ValueError as error:
            for name in self._blurred():
                error.add_note(f"float32 is too coarse for {name}: give init in float64.")
            raise

    def _prepare(self, parts: list[Part]) -> None:
        lengths = [len(part.values) if part.values.ndim else 0 for part in parts]
        if len(set(lengths)) != 1 or lengths[0] == 0:
            raise ValueError(
                "data must be a tuple of arrays with the same, positive number of rows; "
                f"got {lengths}"
            )
        self.num_data, self._parts = lengths[0], parts
        self._prepared: Prepared = prepare(
            self._terms, parts, self._probes(), self._like, self._given_labels
        )
        self._data, self.labels = self._prepared.tensors, self._prepared.labels

    def _prepare_table(self, data: Any) -> None:
        """The likelihood takes columns as its arguments, or one mapping, or a frame as a matrix."""
        table, parameters = Table(data), data_parameters(self._log_likelihood)
        if len(parameters) > 1:
            return self._prepare([table.read(name) for name in parameters])
        likelihood = self._log_likelihood
        first_run = self._prepare_batch(table)
        if first_run is None:
            return None
        self._log_likelihood = likelihood
        if parameters and parameters[0] in table.names:
            if is_frame(data):
                with trying(), probing(self._device):
                    self._prepare([read_part("data", data)])
                    self._terms(self.init, self._data)
                    return None
            return self._prepare([table.read(parameters[0])])
        advice = (
            'log_likelihood must read the columns of its batch, as in batch["y"], or name its '
            f"arguments after them: {listed(table.names, 20)}."
        )
        if first_run.error is not None:
            advice += f" Before it read any, it raised {first_run.error!r}."
        if not is_frame(data):
            raise ValueError(advice) from first_run.error
        try:
            return self._prepare([read_part("data", data)])
        except ValueError as error:
            error.add_note(f"The frame was read as one matrix. To avoid that, {advice}")
            raise

    def _prepare_batch(self, table: Table) -> Watcher | None:
        """Read each column as the likelihood asks for it. If it asks for none, return that run."""
        self._log_likelihood = of_batch = OfBatch(self._log_likelihood, table.names)
        parts: list[Part] = []
        while True:
            try:
                if parts:
                    self._prepare(parts)
                    return None
                watcher = Watcher([], self._like)
                watcher.run(lambda values, _: of_batch(values), self.init)
                return watcher
            except UnreadError as error:
                (key,) = error.args
            parts.append(table.read(key))
            of_batch.keys.append(key)

    def _terms(self, values: Tensors, batch: Sequence[Tensor]) -> Tensor:
        terms = self._log_likelihood(values, *batch)
        if getattr(terms, "shape", None) != (len(batch[0]),):
            raise ValueError(
                f"log_likelihood must return one number per row, [{len(batch[0])}], got "
                f"{list(getattr(terms, 'shape', []))}. Do not sum it; if y is [n, 1], pass y[:, 0]."
            )
        return terms

    def _blurred(self) -> list[str]:
        return self._prepared.blurred

    def _estimate(self, values: Tensors, *rows: Tensor) -> Tensor:
        terms = self._terms(values, [part[rows[0]] for part in self._data] if rows else self._data)
        prior = as_scalar(self._log_prior(values), self._like)
        return prior + terms.sum() * (self.num_data / len(terms))

    def _draw_rows(self, batch_size: int | None, chains: int) -> tuple[Tensor, ...]:
        if batch_size is None or batch_size >= self.num_data:
            return ()
        return (torch.randint(self.num_data, (chains, batch_size), device=self._device),)


def _as_tuple(data: Any) -> tuple[Any, ...]:
    return data if isinstance(data, tuple) else (data,)
