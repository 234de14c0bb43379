"""A target whose likelihood is a sum over rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from bdl._densities import as_scalar
from bdl._devices import first_accelerator, moved
from bdl._tensors import as_tensor
from bdl.target._space import Values
from bdl.target._target import Target


class DataTarget(Target):
    def __init__(
        self,
        log_prior: Callable[[Values], Any],
        log_likelihood: Callable[..., Tensor],
        data: Sequence[Any],
        init: Mapping[str, Any],
        constraints: Mapping[str, Any] | None,
    ) -> None:
        self._log_prior, self._log_likelihood = log_prior, log_likelihood
        self._given = data if isinstance(data, tuple) else (data,)
        super().__init__(self._estimate, init, constraints)
        self._given = ()

    def _device_of_data(self, given: Values) -> torch.device:
        return first_accelerator(self._given) or super()._device_of_data(given)

    def _check_start(self) -> Tensor:
        self._data = []
        for index, given in enumerate(self._given):
            part = as_tensor(f"data[{index}]", given)
            if part.is_floating_point() and not isinstance(given, Tensor):
                # NumPy's float64 would not multiply with float32 variables.
                part = as_tensor(f"data[{index}]", given, self._like.dtype)
            self._data.append(moved(part, self._device))
        lengths = [len(part) if part.ndim else 0 for part in self._data]
        if len(set(lengths)) != 1 or lengths[0] == 0:
            raise ValueError(
                "data must be a tuple of arrays with the same, positive number of rows; "
                f"got {lengths}"
            )
        self.num_data = lengths[0]
        return super()._check_start()

    def _estimate(self, values: Values, *rows: Tensor) -> Tensor:
        batch = [part[rows[0]] for part in self._data] if rows else self._data
        terms = self._log_likelihood(values, *batch)
        if getattr(terms, "shape", None) != (len(batch[0]),):
            raise ValueError(
                f"log_likelihood must return one number per row, [{len(batch[0])}], got "
                f"{list(getattr(terms, 'shape', []))}. Do not sum it; if y is [n, 1], pass y[:, 0]."
            )
        prior = as_scalar(self._log_prior(values), self._like)
        return prior + terms.sum() * (self.num_data / len(terms))

    def _draw_rows(self, batch_size: int | None, chains: int) -> tuple[Tensor, ...]:
        if batch_size is None or batch_size >= self.num_data:
            return ()
        return (torch.randint(self.num_data, (chains, batch_size), device=self._device),)
