"""A task on a whole batch, tile by tile. Nothing differentiates or maps these loops.

So each method runs over just as many tiles as its own options fill, and memory is that of a tile.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxtree.core.slices import Runner
from jaxtree.methods.method import Method, price_tile
from jaxtree.methods.refined import cases
from jaxtree.pricing.tile_widths import TileWidths
from jaxtree.pricing.traced.derivatives import on_tile
from jaxtree.pricing.traced.task import Task


def in_tiles(task: Task, operands: list[Array]) -> list[Array]:
    at = task.parsed(operands)
    method, option, market, *_ = task.structure.unflatten(at.inputs)
    outputs = [jnp.zeros(o.shape_for(len(at.valid)), o.dtype) for o in task.outputs]
    if not len(at.valid):
        return outputs
    wanted = at.valid
    if at.weights:  # as in a row of a Jacobian, most may be 0
        wanted &= jnp.concatenate([_rows(w != 0, len(wanted)) for w in at.weights], 1).any(1)
    for n, (mask, simplest) in enumerate(cases(method, option, market)):
        found = _by_method(task, simplest, operands, wanted & mask, is_usual=n == 0)
        outputs = found if n == 0 else [a + b for a, b in zip(outputs, found, strict=True)]
    return outputs


def _rows(array: Array, size: int) -> Array:
    return jnp.broadcast_to(array, (size, *array.shape[1:])).reshape(size, -1)


def _by_method(
    task: Task, method: Method, operands: list[Array], wanted: Array, is_usual: bool
) -> list[Array]:
    """The outputs of the options that are wanted, and 0 for the others."""
    size, runner = len(wanted), task.runner
    _, option, market, *_ = task.structure.unflatten(task.parsed(operands).inputs)
    tuning = method.tuning(option, market)
    if tuning.splits_one_option:
        outer, inner = Runner(), Runner(runner.mesh)
    else:
        outer, inner = runner if size > 1 else Runner(), Runner()
    has_derivatives = task.order > 0 or task.kernel is not price_tile
    widths = TileWidths(runner, tuning, method.size(option, market), has_derivatives)
    _, width = outer.partition(size, widths.widest if is_usual else widths.for_hard_options(size))

    if tuning.sort_keys is None or size <= width:
        (order,) = jnp.nonzero(wanted, size=size)
    else:
        keys = (jnp.broadcast_to(key, size) for key in tuning.sort_keys(option, market))
        order = jnp.lexsort((*keys, ~wanted))
    compute = functools.partial(on_tile, task, method, inner, width, is_usual)
    loop = functools.partial(_loop, task, compute, width, outer.devices)
    if (mesh := outer.automatic_mesh) is None:
        return loop(0, operands, order, wanted.sum())

    def on_one_device(*shared: Any) -> list[Array]:
        return jax.lax.psum(loop(jax.lax.axis_index(mesh.axis_names), *shared), mesh.axis_names)

    whole = PartitionSpec()
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(operands, order, wanted.sum())


def _loop(
    task: Task,
    compute: Callable[[list[Array]], list[Array]],
    width: int,
    devices: int,
    device: Array | int,
    operands: list[Array],
    order: Array,
    count: Array,
) -> list[Array]:
    """Devices take the tiles of the first `count` options in turn. The last one pads its tile."""
    size = len(order)

    def add_tile(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        first, outputs = state
        places = first + jnp.arange(width, dtype=first.dtype)
        chosen, is_real = order.at[jnp.minimum(places, count - 1)].get(mode="clip"), places < count
        tile = [
            array.at[chosen].get(mode="clip") if leaf.batched and len(array) > 1 else array
            for leaf, array in zip(task.operands[1:], operands[1:], strict=True)
        ]
        targets = jnp.where(is_real, chosen, size)
        outputs = [
            whole.at[targets].set(part, mode="drop") if leaf.batched else whole + part
            for leaf, whole, part in zip(
                task.outputs, outputs, compute([is_real, *tile]), strict=True
            )
        ]
        return first + width * devices, outputs

    zeros = [jnp.zeros(leaf.shape_for(size), leaf.dtype) for leaf in task.outputs]
    start = jnp.asarray(width * device, count.dtype), zeros
    return jax.lax.while_loop(lambda state: state[0] < count, add_tile, start)[1]
