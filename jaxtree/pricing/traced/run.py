"""A verb's traced arguments as one flat batch, with NaN for its bad elements."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import flatten, length, map_numbers
from jaxtree.core.rules import enforce, is_traced, on_host, satisfied
from jaxtree.core.slices import Runner
from jaxtree.core.values import all_rules, batch_shape, labelled_leaves
from jaxtree.markets.market import Market
from jaxtree.methods.method import Kernel, Method
from jaxtree.methods.refined import Routed
from jaxtree.pricing.traced.primitive import bind
from jaxtree.pricing.traced.task import Leaf, Operands, Task

_MANY_NUMBERS = 256
"""An array with more is not copied to each option of a batch that shares it."""


def run_traced(kernel: Kernel, method: Method, runner: Runner, inputs: tuple) -> Any:
    return traced(functools.partial(_evaluate, kernel), method, runner, inputs)


def traced(
    verb: Callable[[Method, Runner, tuple], tuple[Any, Array]],
    method: Method,
    runner: Runner,
    inputs: tuple,
) -> Any:
    """The verb's results. It also says whether all inputs are valid, to raise if that is known."""
    if runner.progress is not None:
        raise ValueError("progress cannot be reported under jit, vmap or grad: leave it out")
    if isinstance(method, Routed):
        method = method.narrowed(*inputs[:2])
    results, valid = _on_automatic_axes(functools.partial(verb, method, runner), inputs)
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
    valid = jnp.broadcast_to(is_valid(method, *whole[:2]), length(whole))
    if (mesh := runner.automatic_mesh) is not None:  # `jit` does not look inside the primitive
        valid = jax.lax.with_sharding_constraint(valid, NamedSharding(mesh, PartitionSpec()))
    leaves, structure = jax.tree.flatten((method, *whole))
    results, tree = _results(kernel, whole)
    x64 = jax.config.read("jax_enable_x64")
    task = Task(kernel, runner, structure, _described(method, whole), results, x64)

    def masked(array: Array) -> Array:
        keep = jnp.expand_dims(valid, range(1, array.ndim))
        if jnp.issubdtype(array.dtype, jnp.floating):
            # Where nothing is valid, the product makes the gradient NaN too, not 0.
            array = array * jnp.where(valid.any(), 1, jnp.nan).astype(array.dtype)
            array = jnp.where(keep, array, jnp.nan)
        return array.reshape(shape + array.shape[1:])

    found = bind(task, Operands(valid, leaves, [], []))
    return tree.unflatten(map(masked, found)), valid.all()


def is_valid(method: Method, option: Option, market: Market) -> Array:
    option, market = jax.lax.stop_gradient((option, market))
    return satisfied([*all_rules((option, market)), *method.rules(option, market)])


def _described(method: Method, whole: tuple) -> tuple[Leaf, ...]:
    """A curve's values go by the name of the curve."""
    shares = method.tuning(*whole[:2]).shares
    found = [Leaf("key", key.shape, key.dtype, batched=False) for key in jax.tree.leaves(method)]
    for part in whole:
        paths = (path for path, _ in jax.tree.leaves_with_path(part))
        for path, (name, array, rank) in zip(paths, labelled_leaves(part), strict=True):
            shape = array.shape if rank is None else array.shape[1:]
            costly = name in shares or getattr(part, "has_smile", False)
            name = _name(path[:-1]) if name == "values" else name
            costly |= math.prod(shape) > _MANY_NUMBERS
            found.append(Leaf(name, shape, array.dtype, rank is not None, costly))
    return tuple(found)


def _name(path: tuple) -> str:
    return getattr(path[-1], "name", "") if path else ""


class _Placeholder(Method):
    """It gives a kernel's results their shapes, without the time that tracing a real one takes."""

    name: ClassVar[str] = "placeholder"

    def check(self, option: Option, market: Market) -> None: ...

    def value(self, option: Option, market: Market, runner: Runner) -> Array:
        return jnp.zeros(length((option, market)), option.maturity.dtype)


def _results(kernel: Kernel, whole: tuple) -> tuple[tuple[Leaf, ...], Any]:
    def of_one_option() -> Any:
        one = map_numbers(lambda array, _: jnp.ones((1, *array.shape[1:]), array.dtype), whole)
        return kernel(_Placeholder(), Runner(), *one)

    found, tree = jax.tree.flatten_with_path(jax.eval_shape(of_one_option))
    return tuple(Leaf(_name(path), array.shape[1:], array.dtype) for path, array in found), tree
