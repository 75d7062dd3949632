"""Running a method on concrete numbers, with programs that do not depend on the batch.

1. The values are checked, and put in a standard form: calls and puts alike, lists of dates padded.
2. The method sends each option to the simplest method that gives its price.
3. The host copies the options into *slabs* of a fixed shape, which hold some tiles for each device.
4. One program loops over as many tiles of a slab as are filled. On a CPU, each core runs slabs.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import flatten, length, map_numbers, promote, take
from jaxtree.core.compilation.programs import prepared
from jaxtree.core.devices import Target, device_memory, on_cpu, shaped_for
from jaxtree.core.host import on_device
from jaxtree.core.rules import enforce, on_host, satisfied
from jaxtree.core.slices import Runner
from jaxtree.core.threads import Turns, cores, side_by_side
from jaxtree.core.values import all_rules, batch_shape, labelled_leaves, standard_form
from jaxtree.markets.market import Market
from jaxtree.methods.method import Kernel, Method, price_tile
from jaxtree.methods.refined import cases
from jaxtree.pricing.tile_widths import TileWidths

_SLAB_OPTIONS, _SLAB_TILES = 2**15, 64
"""The most options, and the most tiles, that a slab holds for one device."""

_DISPATCH_NODES, _LONG_NODES = 2e8, 2e9
"""The work after which the host reports progress: between slabs, and within one tile."""

_DEVICES = Turns()
"""XLA aborts if a device waits long for another, so a program whose devices meet runs alone."""

_ALIGNMENT = 64
"""The bytes that XLA wants an array on a CPU to start at a multiple of."""


class PlainBatch:
    """A verb's concrete arguments, as one flat batch of NumPy arrays in `whole`."""

    def __init__(self, method: Method, runner: Runner, inputs: tuple) -> None:
        self.method, self.runner, self.shape = method, runner, batch_shape(inputs)
        self._given = on_host(promote(inputs))
        enforce(all_rules(on_host(inputs[:2])))
        self.tuning = method.tuning(*self._given[:2])
        self.whole = flatten(standard_form(self._given, self.tuning.pads_dates))

    def run(self, kernel: Kernel) -> Any:
        """The kernel's results on the host. Raises if an option breaks a rule of the method."""
        results, valid = attempt(kernel, self.method, self.runner, self.whole)
        if not valid.all():
            self.refuse()
        return results

    def refuse(self) -> None:
        """Raise for the first rule of the method that is broken, in the shape that was given."""
        enforce(self.method.rules(*jax.tree.map(on_device, self._given[:2])))

    def shaped(self, results: Any) -> Any:
        return jax.tree.map(lambda a: on_device(a.reshape(self.shape + a.shape[1:])), results)


def attempt(kernel: Kernel, method: Method, runner: Runner, whole: tuple) -> tuple[Any, np.ndarray]:
    """The results for a flat batch, and which of its options meet the method's rules."""
    everyone = np.arange(length(whole))
    found = _routes(method, whole[:2], len(everyone))
    with shaped_for(None if runner.mesh is None else Target.of(runner.mesh.local_devices[0])):
        if np.array_equal(found[0][1], everyone):
            return _run(kernel, found[0][0], runner, whole)
        parts = [
            _run(kernel, simpler, runner.part(i, len(found)), take(whole, chosen))
            for i, (simpler, chosen) in enumerate(found)
        ]
    order = np.empty_like(everyone)
    order[np.concatenate([chosen for _, chosen in found])] = everyone
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)


def _routes(
    method: Method, batch: tuple[Option, Market], options: int
) -> list[tuple[Method, np.ndarray]]:
    """Each method that the batch needs, with its own options in their best order."""
    found = []
    for mask, simplest in cases(method, *batch):
        chosen = np.flatnonzero(np.broadcast_to(mask, options))
        if len(chosen) > 1 and (sort_keys := simplest.tuning(*batch).sort_keys) is not None:
            keys = [np.broadcast_to(key, options)[chosen] for key in sort_keys(*batch)]
            chosen = chosen[np.lexsort(keys)]
        found.append((simplest, chosen))
    return [route for route in found if len(route[1])] or found[:1]


class _SlabLayout(NamedTuple):
    """A slab's options in each tile, and tiles for each of the devices that share them."""

    width: int
    slots: int
    mesh: Mesh | None

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def capacity(self) -> int:
        return self.width * self.slots * self.devices

    def stride(self, size: int, nodes: int, workers: int) -> int:
        """How many of `size` options to put in each slab, for every worker to get an even share."""
        turn = self.width * self.devices
        most = min(self.slots, max(1, int(_DISPATCH_NODES) // (nodes * self.width)))
        slabs = workers * -(-max(size, 1) // (turn * most * workers))
        return turn * -(-max(size, 1) // (turn * slabs))


def _run(kernel: Kernel, method: Method, runner: Runner, whole: tuple) -> tuple[Any, np.ndarray]:
    size, cost, tuning = length(whole), method.size(*whole[:2]), method.tuning(*whole[:2])
    nodes, memory, splits = cost.nodes, cost.memory, tuning.splits_one_option
    width = TileWidths(runner, tuning, cost, kernel is not price_tile).for_plain_call(max(1, size))
    if splits and runner.progress is not None and nodes * width > _LONG_NODES and size:
        return _run_reporting(kernel, method, runner, whole, width)
    slots = min(_SLAB_TILES, max(1, _SLAB_OPTIONS // width)) if on_cpu() or runner.tile else 1
    mesh, copies = runner.automatic_mesh, device_memory() // (width * memory)
    crowded = on_cpu() and jax.process_count() == 1 and copies < 2 * runner.devices
    layout = _SlabLayout(width, slots, None if splits or crowded else mesh)
    inner = Runner(mesh if splits else None, reversible=False)
    workers = max(1, min(_workers(layout, inner), copies))
    stride = layout.stride(size, nodes, workers)

    def one_slab(start: int) -> tuple[Any, np.ndarray]:
        count = min(stride, size - start)
        slab = _fill(whole, start, count, layout, tuning.shares)
        arguments = kernel, method, inner, layout, slab, np.int32(-(-count // width))
        run = prepared(_run_slab, tuning.thorough, arguments)
        with _DEVICES.taken(alone=inner.mesh is not None):
            return jax.tree.map(lambda array: _collect(array, count), run())

    parts, starts = [], range(0, max(size, 1), stride)
    with side_by_side(one_slab, starts, min(workers, len(starts))) as slabs:
        for part in slabs:
            parts.append(part)
            if runner.progress is not None:
                runner.progress(len(parts) / len(starts))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _workers(layout: _SlabLayout, inner: Runner) -> int:
    """Threads that run slabs. Programs whose devices exchange results must keep their order."""
    if inner.mesh is not None or (layout.mesh is not None and layout.mesh.is_multi_process):
        return 1
    alone = layout.mesh is None and on_cpu()
    return cores() if alone else 2  # the host fills one slab while the devices work on another


def _fill(
    whole: tuple, start: int, count: int, layout: _SlabLayout, shares: tuple[str, ...]
) -> tuple:
    """The last option pads its tile. The slots beyond that are never read, nor written."""

    def filled(array: np.ndarray) -> np.ndarray:
        slab = _aligned((layout.capacity, *array.shape[1:]), array.dtype)
        slab[:count] = array if len(array) == 1 else array[start : start + count]
        if count:
            slab[count : count + -count % layout.width] = slab[count - 1]
        return slab

    leaves = [
        leaf if rank is None or ((name in shares or once) and len(leaf) == 1) else filled(leaf)
        for part in whole
        for once in [getattr(part, "has_smile", False)]  # its curves are long, and seldom differ
        for name, leaf, rank in labelled_leaves(part)
    ]
    return jax.tree.unflatten(jax.tree.structure(whole), leaves)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that XLA can use on a CPU without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def _collect(array: Array, count: int) -> np.ndarray:
    """From (devices, slots, width, ...) to the options in their order."""
    devices, _, width, *core = array.shape
    used = np.asarray(array)[:, : -(-count // (devices * width))]
    return used.swapaxes(0, 1).reshape(math.prod(used.shape[:3]), *core)[:count]


def _run_slab(
    kernel: Kernel, method: Method, inner: Runner, layout: _SlabLayout, slab: tuple, tiles: Any
) -> tuple[Any, Array]:
    """Devices take the tiles in turn. None waits for another, and one with no tile does nothing."""
    width, slots, mesh = layout

    @jax.jit  # its results' shapes are needed before the loop
    def one_tile(slab: tuple, index: Array) -> tuple[Any, Array]:
        def cut(array: Array, _: int) -> Array:
            shared = len(array) == 1
            return array if shared else jax.lax.dynamic_slice_in_dim(array, index * width, width)

        return _with_validity(kernel, method, inner, map_numbers(cut, slab), width)

    def on_one_device(slab: tuple, tiles: Array) -> tuple[Any, Array]:
        first = jnp.int32(0) if mesh is None else jax.lax.axis_index(mesh.axis_names[0])

        def store(slot: Array, results: Any) -> Any:
            found = one_tile(slab, first + slot * layout.devices)
            update = jax.lax.dynamic_update_index_in_dim
            return jax.tree.map(lambda a, new: update(a, new[None], slot, 1), results, found)

        shapes = jax.eval_shape(one_tile, slab, first)
        empty = jax.tree.map(lambda a: jnp.zeros((1, slots, *a.shape), a.dtype), shapes)
        own = jax.lax.div(tiles - first + (layout.devices - 1), np.int32(layout.devices))
        return jax.lax.fori_loop(np.int32(0), own, store, empty)

    if mesh is None:
        return on_one_device(slab, tiles)
    everywhere, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    results = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=everywhere, out_specs=split, check_vma=False
    )(slab, tiles)
    if mesh.is_multi_process:  # each host needs all the results
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, everywhere))
    return results


def _with_validity(
    kernel: Kernel, method: Method, runner: Runner, tile: tuple, width: int
) -> tuple[Any, Array]:
    results = kernel(method, runner, *tile), satisfied(method.rules(*tile[:2]))
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (width, *a.shape[1:])), results)


def _run_reporting(
    kernel: Kernel, method: Method, runner: Runner, whole: tuple, width: int
) -> tuple[Any, np.ndarray]:
    """A tile so long that the method itself must come back to the host to report."""
    size, parts = length(whole), []
    for index, start in enumerate(starts := range(0, size, width)):
        chosen = np.arange(start, min(start + width, size))
        tile, part = jax.tree.map(on_device, take(whole, chosen)), runner.part(index, len(starts))
        parts.append(_with_validity(kernel, method, part, tile, len(chosen)))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
