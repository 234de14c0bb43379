"""The `FlatTarget` class."""

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

from bdl import _checks
from bdl._seeds import seeded
from bdl._tensors import Tensors, as_tensor
from bdl._vmap import map_rows
from bdl.target._labels import Labels

if TYPE_CHECKING:
    from bdl.target._target import Target


def _are_close(found: Tensor, wanted: Tensor) -> bool:
    return not wanted.numel() or bool(
        (found - wanted).abs().max() <= 1e-3 * (1 + wanted.abs().max())
    )


class FlatTarget:
    """A target as a density over one vector of `d` real numbers, for writing your own method.

    `Target.flat` makes it. Such a vector is called a point. Its coordinates are unconstrained, and
    `constrain` maps them to the model's variables.

    Attributes:
        init: The starting point, `[d]`. Every point must have its dtype and device.
        slices: Where each variable lies in the vector. A constraint can change a variable's size:
            three shares that add up to 1 have two coordinates.
        num_data: The number of rows that minibatches are drawn from, or 1 if there are none.

    Example:
        ```python
        import torch
        from torch.distributions import constraints
        import bdl

        target = bdl.Target(lambda v: -v["rate"], {"rate": 1.0}, {"rate": constraints.positive})
        flat = target.flat()
        points = torch.randn(5, 1)
        assert flat.log_probs(points).shape == (5,)
        assert (flat.constrain(points)["rate"] > 0).all()
        ```
    """

    def __init__(self, target: "Target") -> None:
        self._target, self.num_data = target, target.num_data
        self.init: Tensor = target._layout.pack(target._free_init())
        self.slices: dict[str, slice] = target._layout.slices()

    @property
    def labels(self) -> Labels:
        """The target's names for the elements of its variables, as `Draws` takes them."""
        return self._target.labels

    @property
    def names(self) -> list[str]:
        """The name of each coordinate, such as `"w[0]"`."""
        return self._target._layout.names()

    def log_prob(self, point: Tensor, *rows: Tensor) -> Tensor:
        """The log density at one point, including the Jacobian of the constraints.

        Args:
            point: A vector with the shape `[d]`.
            *rows: One minibatch, which is one row of each tensor from `draw_rows`. The result is
                then an unbiased estimate. Without it, all the data are used.
        """
        if point.shape != self.init.shape:
            raise ValueError(
                f"log_prob takes one point of shape {list(self.init.shape)}, got "
                f"{list(point.shape)}"
            )
        if any(part.ndim != 1 for part in rows):
            raise ValueError(
                "log_prob takes one minibatch: pass one row of each tensor from draw_rows"
            )
        return self._target._flat_log_prob(point, *rows)

    def log_probs(self, points: Tensor) -> Tensor:
        """The log density at many points, computed as one batch if the density allows it.

        Autograd can differentiate the result. A batch skips the distributions' argument checks.

        Args:
            points: Vectors with the shape `[..., d]`.
        """
        self._check_points(points)
        values = map_rows(self.log_prob, points.reshape(points.shape[:-1].numel(), -1))
        return values.reshape(points.shape[:-1])

    def _check_points(self, points: Tensor) -> None:
        if points.shape[-1:] != self.init.shape:
            raise ValueError(
                f"points must have shape [..., {len(self.init)}], got {list(points.shape)}"
            )

    def constrain(self, points: Tensor) -> Tensors:
        """The model's variables at some points, each with the shape `[..., *shape]`.

        Args:
            points: Vectors with the shape `[..., d]`.
        """
        self._check_points(points)
        if points.ndim == 1:
            return self._target._constrain(points)
        values = map_rows(self._target._constrain, points.flatten(0, -2))
        return {name: value.unflatten(0, points.shape[:-1]) for name, value in values.items()}

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        """The points `[..., d]` at which the variables have these values. It inverts `constrain`.

        Args:
            values: Each variable's values, with the shape `[..., *shape]`. Other entries are
                ignored.
        """
        init = self._target.init
        if absent := [name for name in init if name not in values]:
            raise ValueError(f"values must hold every variable, and lacks {absent}")
        given = {
            name: as_tensor(f"values[{name!r}]", values[name], start.dtype).to(start.device)
            for name, start in init.items()
        }
        if (first := next(iter(init), None)) is None:
            raise ValueError("all the variables are summed out, so no values decide a point")
        batch = given[first].shape[: max(given[first].ndim - init[first].ndim, 0)]
        for name, value in given.items():
            if value.shape != (expected := batch + init[name].shape):
                raise ValueError(
                    f"values[{name!r}] must have shape {list(expected)}, got {list(value.shape)}"
                )
        rows = {name: v.reshape(batch.numel(), *init[name].shape) for name, v in given.items()}
        points = map_rows(self._target._point_of, rows)
        # A transform may also take in values that it never gives, such as a simplex whose sum is 2.
        back = self.constrain(points)
        for name, value in rows.items():
            is_inside = points[:, self.slices[name]].isfinite().all()
            if not (is_inside and _are_close(self._determined(name, back[name], value), value)):
                raise ValueError(f"values[{name!r}] must lie strictly inside its constraint")
        return points.reshape(*batch, -1)

    def _determined(self, name: str, found: Tensor, given: Tensor) -> Tensor:
        """`found` [count, *shape], with the `given` values wherever no coordinate decides them."""
        return found.to(given)

    def draw_rows(
        self, count: int, *, batch_size: int | None = None, seed: int | None = None
    ) -> tuple[Tensor, ...]:
        """The row numbers of some minibatches, drawn with replacement.

        The result has one tensor `[count, batch_size]` for the data, or one for each subsampled
        Pyro plate. An empty tuple stands for all the data.

        Args:
            count: The number of minibatches.
            batch_size: The rows in each. The default is all the data, or a Pyro plate's own
                `subsample_size`.
            seed: Fixes the rows. Without it, they come from torch's global generator.
        """
        count = _checks.integer("count", count, 1)
        batch_size = _checks.optional_count("batch_size", batch_size)
        # Methods call this at every step, where forking the generators would be slow.
        with contextlib.nullcontext() if seed is None else seeded(seed, self.init.device):
            return self._target._draw_rows(batch_size, count)
