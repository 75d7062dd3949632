"""Running a method over a batch of any shape: in tiles, over devices, with bad elements masked."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import flatten, length, map_numbers, promote, take
from jaxtree.core.rules import enforce, is_traced, on_host, satisfied
from jaxtree.core.slices import Runner
from jaxtree.core.values import all_rules, batch_shape
from jaxtree.markets.market import Market
from jaxtree.method import Method
from jaxtree.pricing.defaults import default_method

Kernel = Callable[..., Any]
"""`kernel(method, runner, option, market, *extras)` gives arrays that lead with the tile's axis."""


def evaluate(
    kernel: Kernel,
    method: Method | None,
    runner: Runner,
    option: Option,
    market: Market,
    *extras: Any,
) -> Any:
    """The kernel's results in the shape of the batch. A bad traced element gets NaN, or -1."""
    if not isinstance(option, Option):
        raise TypeError(f"option is a {type(option).__name__}: give Option(payoff, maturity)")
    if not isinstance(market, Market):
        raise TypeError(f"market is a {type(market).__name__}: give a market")
    method = default_method(option, market) if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method is {method!r}: give a method, such as FullTree(), or None")
    batch_shape((option, market, *extras))
    method.admit(option, market)
    inputs = promote((option, market, *extras))
    method = method.narrowed(*inputs[:2])
    if runner.progress is not None:
        if is_traced(inputs):
            raise ValueError("progress cannot be reported under jit, vmap or grad: leave it out")
        _raise_if_bad(method, *inputs[:2])
        return _evaluate(kernel, method, runner, inputs)[0]
    results, valid = _compiled(kernel, method, runner, inputs)
    if not is_traced(valid) and not valid:
        _raise_if_bad(method, *inputs[:2])
    return results


def _raise_if_bad(method: Method, option: Option, market: Market) -> None:
    enforce(all_rules(on_host((option, market))))
    enforce(method.rules(option, market))


def _evaluate(kernel: Kernel, method: Method, runner: Runner, inputs: tuple) -> tuple[Any, Array]:
    shape, whole = batch_shape(inputs), flatten(inputs)
    size = length(whole)
    valid = _valid(method, *whole[:2])
    results = _in_tiles(kernel, method, runner, whole, jnp.broadcast_to(valid, (size,)))
    return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), results), valid.all()


_compiled = jax.jit(_evaluate, static_argnums=(0, 1, 2))


@functools.partial(jax.jit, static_argnums=0)
def _valid(method: Method, option: Option, market: Market) -> Array:
    option, market = jax.lax.stop_gradient((option, market))
    return satisfied([*all_rules((option, market)), *method.rules(option, market)])


def _in_tiles(kernel: Kernel, method: Method, runner: Runner, whole: tuple, valid: Array) -> Any:
    size = len(valid)
    if size == 0:
        one = jax.eval_shape(lambda: kernel(method, Runner(), *_stand_in(whole)))
        return jax.tree.map(lambda a: jnp.zeros((0, *a.shape[1:]), a.dtype), one)
    splits = method.splits_one_option(*whole[:2])
    outer, inner = (Runner(), runner) if splits else (runner, Runner())
    tiles, width = outer.partition(size, runner.tile or method.tile_length(*whole[:2]))
    # A good element stands in for each bad one, whose NaNs would reach shared gradients.
    source = jnp.where(valid, jnp.arange(size), jnp.argmax(valid))

    def one_tile(shared: tuple[tuple, Array], index: Array | int, inner: Runner = inner) -> Any:
        whole, source = shared
        chosen = source.at[index * width + jnp.arange(width)].get(mode="clip")
        results = kernel(method, inner, *take(whole, chosen))
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (width, *a.shape[1:])), results)

    if inner.progress is None:
        stacked = outer.map(one_tile, (whole, source), tiles)
    else:
        parts = [one_tile((whole, source), i, inner.part(i, tiles)) for i in range(tiles)]
        stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *parts)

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
