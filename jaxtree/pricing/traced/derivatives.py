"""A task on one tile.

A first derivative is that of the scheme. A second one, in most methods, is not: the nodes or paths
that are exercised, or that end in the money, stay the same under a small move, so automatic
differentiation misses that their boundary moves. It is then a central difference of first
derivatives, over a step that spans nodes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtree.core.slices import Runner
from jaxtree.methods.method import Method, Second
from jaxtree.pricing.traced.bumps import step_along
from jaxtree.pricing.traced.task import Leaf, Operands, Places, Task

SLOPES = frozenset({"delta", "gamma", "theta", "vega", "rho", "corr", "div_rho"})
"""The results that are derivatives themselves."""

OfInputs = Callable[[list[Array]], list[Array]]


def on_tile(
    task: Task, method: Method, runner: Runner, width: int, is_usual: bool, operands: list[Array]
) -> list[Array]:
    """The task's outputs. The operand `valid` tells the real options from the padding."""
    at = task.parsed(operands)
    _, option, market, *_ = task.structure.unflatten(at.inputs)
    numbers = sum(math.prod(task.inputs[i].shape) for i in task.gradient)
    is_forward = len(task.results) == 1 and not task.summed and not task.results[0].shape
    is_forward &= numbers <= method.tuning(option, market).forward_inputs
    runner = dataclasses.replace(runner, reversible=bool(task.gradient) and not is_forward)

    def results(inputs: list[Array]) -> list[Array]:
        found = jax.tree.leaves(task.kernel(method, runner, *task.structure.unflatten(inputs)[1:]))
        return [jnp.broadcast_to(array, (width, *array.shape[1:])) for array in found]

    def reals(inputs: list[Array]) -> list[Array]:
        return _among(results(inputs), task.reals)

    if task.order == 0:
        return results(at.inputs)
    function, directions = reals, list(zip(task.directions, at.directions, strict=True))
    if task.gradient:
        function = functools.partial(_forwards if is_forward else _backwards, task, at, results)
    elif not any(leaf.name in SLOPES for leaf in task.results):
        function = _differentiated(function, *directions.pop(0))

    names = {task.results[i].name for i in task.weighted or task.reals} & SLOPES
    if not directions and not names:
        return function(at.inputs)
    how = method.differentiation(option, market)
    if how.second is Second.AUTODIFF:
        for direction in directions:
            function = _differentiated(function, *direction)
        return function(at.inputs)

    if task.gradient and how.spot_bump is None:  # a stencil has given them, and not a derivative
        moves_spot = any(task.inputs[i].name == "spot" for i in task.gradient)
        names -= {"delta"} if moves_spot else {"delta", "gamma"}
    if not directions and not names:
        return function(at.inputs)
    if remedy := _obstacle(task, how.second, bool(names)):
        if is_usual:
            raise ValueError(f"{type(method).__name__} cannot give {remedy}")
        # Whether any option needs this method is not known yet.
        return [jnp.full((width,) * o.batched + o.shape, jnp.nan, o.dtype) for o in task.outputs]

    ((places, tangents),) = directions
    is_smooth = [
        not names and how.spot_bump is None and task.inputs[i].name == "spot" for i in places
    ]
    exact, bumped = (
        {i: t for i, t, smooth in zip(places, tangents, is_smooth, strict=True) if smooth == wanted}
        for wanted in (True, False)
    )
    if not bumped:
        return _differentiated(function, places, tangents)(at.inputs)
    step = step_along(task.inputs, at.inputs, bumped, how, option, market, bool(task.summed))
    return _bumped(function, at.inputs, task, bumped, exact, step)


def _obstacle(task: Task, second: Second, of_slopes: bool) -> str | None:
    if second is Second.NONE:
        return (
            "a second derivative through a sampled exercise policy: take gamma from `greeks`, or a "
            "difference of gradients over a wide step, with one key"
        )
    if task.order + of_slopes > 2:
        return "a third derivative: take a difference of second ones, over a wide step"
    if of_slopes and task.gradient:
        return (
            "a Greek's gradient in an array that the batch shares: use jax.jvp, or differentiate "
            "the gradient of `price`"
        )
    return None


def _among(arrays: Sequence[Array], places: Sequence[int]) -> list[Array]:
    return [arrays[i] for i in places]


def _replaced(arrays: list[Array], places: Sequence[int], new: Sequence[Array]) -> list[Array]:
    others = dict(zip(places, new, strict=True))
    return [others.get(i, array) for i, array in enumerate(arrays)]


def _jvp(
    function: OfInputs, inputs: list[Array], places: Sequence[int], tangents: Sequence[Array]
) -> tuple[list[Array], list[Array]]:
    pairs = [jnp.broadcast_arrays(inputs[i], t) for i, t in zip(places, tangents, strict=True)]
    at, along = ([pair[k] for pair in pairs] for k in (0, 1))
    return jax.jvp(lambda own: function(_replaced(inputs, places, own)), (at,), (along,))


def _differentiated(function: OfInputs, places: Places, tangents: list[Array]) -> OfInputs:
    return lambda inputs: _jvp(function, inputs, places, tangents)[1]


def _each_its_own(task: Task, inputs: list[Array], width: int) -> list[Array]:
    """The inputs of the gradient. Options do not interact, so each copy gets its option's part."""
    return [
        inputs[i]
        if i in task.summed
        else jnp.broadcast_to(inputs[i], (width, *inputs[i].shape[1:]))
        for i in task.gradient
    ]


def _by_option(values: Array, like: Array | Leaf) -> Array:
    """One value for each option, to broadcast against an array that leads with options."""
    return values.reshape(-1, *[1] * (len(like.shape) - isinstance(like, jax.Array)))


def _backwards(task: Task, at: Operands, results: OfInputs, inputs: list[Array]) -> list[Array]:
    def weighted(own: list[Array]) -> list[Array]:
        return _among(results(_replaced(inputs, task.gradient, own)), task.weighted)

    found, pull_back = jax.vjp(weighted, _each_its_own(task, inputs, len(at.valid)))
    (gradient,) = pull_back([jnp.where(_by_option(at.valid, w), w, 0.0) for w in at.weights])
    gradient = [
        slope.sum(0) if i in task.summed and task.inputs[i].batched else slope
        for i, slope in zip(task.gradient, gradient, strict=True)
    ]
    return [*found, *gradient] if task.keeps_results else gradient


def _forwards(task: Task, at: Operands, results: OfInputs, inputs: list[Array]) -> list[Array]:
    """For a price and few inputs, whose derivatives are carried along beside it."""

    def moved(by: list[Array]) -> tuple[Array, Array]:
        own = [inputs[i] + shift for i, shift in zip(task.gradient, by, strict=True)]
        (price,) = results(_replaced(inputs, task.gradient, own))
        return price * at.weights[0], price

    zeros = [jnp.zeros(task.inputs[i].shape, task.inputs[i].dtype) for i in task.gradient]
    if len(zeros) == 1 and zeros[0].size == 1:  # `vmap` would slow a method that updates in place
        _, slope, price = jax.jvp(moved, (zeros,), ([zeros[0] + 1],), has_aux=True)
        gradient = [slope.reshape(-1, *zeros[0].shape)]
    else:
        gradient, price = jax.jacfwd(moved, has_aux=True)(zeros)
    return [price, *gradient] if task.keeps_results else gradient


def _bumped(
    function: OfInputs,
    inputs: list[Array],
    task: Task,
    bumped: dict[int, Array],
    exact: dict[int, Array],
    step: Array,
) -> list[Array]:
    """The central difference along `bumped`, plus the mean derivative along `exact`."""

    def side(sign: Array) -> list[Array]:
        moved = list(inputs)
        for i, tangent in bumped.items():
            own = _by_option(step, task.inputs[i]) if task.inputs[i].batched else step[0]
            moved[i] = inputs[i] + sign * own * tangent
        values, slopes = _jvp(function, moved, list(exact), list(exact.values()))
        steps = [_by_option(step, leaf) if leaf.batched else step[0] for leaf in task.outputs]
        return [sign * v / h + s for v, h, s in zip(values, steps, slopes, strict=True)]

    return [sides.mean(0) for sides in jax.lax.map(side, jnp.array([1, -1], step.dtype))]
