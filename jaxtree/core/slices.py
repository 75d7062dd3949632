"""Running one function over many independent slices of work."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxtree.core.rules import whole_number

Progress = Callable[[float], None]
_REPORTS = 64
"""The most times that one run comes back to the host to report its progress."""


@dataclass(frozen=True)
class Runner:
    """Where slices run, who hears of their progress, and how many options make a tile.

    Work that is not `reversible` will not be differentiated in reverse, so its loops may end early.
    """

    mesh: Mesh | None = None
    progress: Progress | None = None
    tile: int | None = None
    reversible: bool = True

    def __post_init__(self) -> None:
        if self.tile is not None:
            whole_number("tile", self.tile)
        if self.mesh is not None and not (
            isinstance(self.mesh, Mesh) and len(self.mesh.axis_names) == 1
        ):
            raise ValueError(f"mesh is {self.mesh}: give a jax.sharding.Mesh with one axis")

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def automatic_mesh(self) -> Mesh | None:
        """The same devices, whatever kind of axis was given."""
        return None if self.mesh is None else Mesh(self.mesh.devices, self.mesh.axis_names)

    def part(self, index: int, count: int) -> "Runner":
        """The runner for one of `count` equal parts of the work."""
        if (report := self.progress) is None:
            return self
        return dataclasses.replace(self, progress=lambda done: report((index + done) / count))

    def partition(self, items: int, most: int) -> tuple[int, int]:
        """The number and size of even slices of at most `most` items that keep all devices busy."""
        count = -(-items // (most * self.devices)) * self.devices
        return count, -(-items // count)

    def map(
        self,
        function: Callable[[PyTree, Int[Array, ""]], PyTree],
        shared: PyTree,
        count: int,
        together: int = 1,
    ) -> PyTree:
        """Stack `function(shared, i)` for i below `count`, a multiple of the number of devices.

        A device takes up to so many `together`. Progress is reported from the host between
        dispatches, never from inside a kernel.
        """
        if self.progress is None:
            return self._map(function, shared, jnp.arange(count), together)
        run = jax.jit(lambda shared, indices: self._map(function, shared, indices, together))
        _, part = self.partition(count, max(together, -(-count // _REPORTS)))
        part *= self.devices
        results = []
        for start in range(0, count, part):
            indices = np.minimum(np.arange(start, start + part), count - 1)
            results.append(jax.device_get(run(shared, indices)))
            self.progress(min(1.0, (start + part) / count))
        return jax.tree.map(lambda *parts: jnp.asarray(np.concatenate(parts)[:count]), *results)

    def _map(
        self, function: Callable[..., PyTree], shared: PyTree, indices: Array, together: int
    ) -> PyTree:
        def local(shared: PyTree, indices: Array) -> PyTree:
            if len(indices) == 1:
                return jax.tree.map(lambda array: array[None], function(shared, indices[0]))
            # A gradient recomputes each slice, so its memory does not grow with their number.
            one = jax.checkpoint(function, prevent_cse=False)
            size = min(together, len(indices)) if together > 1 else None
            return jax.lax.map(lambda index: one(shared, index), indices, batch_size=size)

        if (mesh := self.automatic_mesh) is None:
            return local(shared, indices)
        whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
        results = jax.shard_map(
            local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )(shared, indices)
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, whole))
