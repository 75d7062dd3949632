"""Running a method under `jit`, `vmap` or `grad`: in tiles, with bad elements masked."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import flatten, length, map_numbers, take
from jaxtree.core.rules import enforce, is_traced, on_host, satisfied
from jaxtree.core.slices import Runner
from jaxtree.core.values import all_rules, batch_shape
from jaxtree.markets.market import Market
from jaxtree.methods.method import Kernel, Method, options_in_cache
from jaxtree.methods.refined import Routed


def run_traced(kernel: Kernel, method: Method, runner: Runner, inputs: tuple) -> Any:
    if runner.progress is not None:
        raise ValueError("progress cannot be reported under jit, vmap or grad: leave it out")
    if isinstance(method, Routed):
        method = method.narrowed(*inputs[:2])
    results, valid = _on_automatic_axes(
        functools.partial(_evaluate, kernel, method, runner), inputs
    )
    if not is_traced(valid) and not valid:  # under `grad` alone, the numbers are known
        enforce(all_rules(on_host(inputs[:2])))
        enforce(method.rules(*jax.lax.stop_gradient(jax.tree.map(jnp.asarray, inputs[:2]))))
    return results


def _on_automatic_axes(function: Callable[[tuple], Any], inputs: tuple) -> Any:
    """On a mesh with explicit axes, JAX would ask for the sharding of every gather and loop."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    explicit = [mesh for mesh in (jax.sharding.get_abstract_mesh(), *meshes) if mesh.explicit_axes]
    if not explicit:
        return function(inputs)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(inputs)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _evaluate(kernel: Kernel, method: Method, runner: Runner, inputs: tuple) -> tuple[Any, Array]:
    shape, whole = batch_shape(inputs), flatten(inputs)
    size = length(whole)
    valid = _valid(method, *whole[:2])
    results = _in_tiles(kernel, method, runner, whole, jnp.broadcast_to(valid, (size,)))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results), valid.all()


def _valid(method: Method, option: Option, market: Market) -> Array:
    option, market = jax.lax.stop_gradient((option, market))
    return satisfied([*all_rules((option, market)), *method.rules(option, market)])


def _in_tiles(kernel: Kernel, method: Method, runner: Runner, whole: tuple, valid: Array) -> Any:
    size = len(valid)
    if size == 0:
        one = jax.eval_shape(lambda: kernel(method, Runner(), *_stand_in(whole)))
        return jax.tree.map(lambda a: jnp.zeros((0, *a.shape[1:]), a.dtype), one)
    tuning = method.tuning(*whole[:2])
    if tuning.splits_one_option:
        outer, inner = Runner(), runner
    else:
        outer, inner = runner if size > 1 else Runner(), Runner()
    most = runner.tile or tuning.tile or options_in_cache(method.size(*whole[:2]))
    tiles, width = outer.partition(size, most)
    # A good element stands in for each bad one, whose NaNs would reach shared gradients.
    source = jnp.where(valid, jnp.arange(size), jnp.argmax(valid))

    def one_tile(shared: tuple[tuple, Array], index: Array) -> Any:
        whole, source = shared
        chosen = source.at[index * width + jnp.arange(width)].get(mode="clip")
        results = kernel(method, inner, *take(whole, chosen))
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (width, *a.shape[1:])), results)

    stacked = outer.map(one_tile, (whole, source), tiles)

    def masked(array: Array) -> Array:
        array = array.reshape(tiles * width, *array.shape[2:])[:size]
        keep = jnp.expand_dims(valid, range(1, array.ndim))
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return jnp.where(keep, array, -1)
        # Where nothing is valid, the product makes the gradient NaN too, not 0.
        array = array * jnp.where(valid.any(), 1, jnp.nan).astype(array.dtype)
        return jnp.where(keep, array, jnp.nan)

    return jax.tree.map(masked, stacked)


def _stand_in(empty: tuple) -> tuple:
    return map_numbers(lambda array, _: jnp.ones((1, *array.shape[1:]), array.dtype), empty)
