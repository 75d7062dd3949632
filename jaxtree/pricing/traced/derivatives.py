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

from jaxtree.core.functions import has_functions
from jaxtree.core.numerics import computed_once, replaced
from jaxtree.core.slices import Runner
from jaxtree.methods.method import Differentiation, Method, Second
from jaxtree.methods.tuning import Tuning
from jaxtree.pricing.traced.bumps import step_along
from jaxtree.pricing.traced.task import Direction, Leaf, Operands, Task

GREEKS = frozenset({"delta", "gamma", "theta", "vega", "rho", "corr", "div_rho"})
"""The results that are derivatives themselves."""

_SPOTS = ("spot", "spots")
"""A market's, and those at which `value_function` reads a grid."""

OfInputs = Callable[[list[Array]], list[Array]]


def on_tile(
    task: Task, method: Method, runner: Runner, width: int, is_usual: bool, operands: list[Array]
) -> list[Array]:
    """The task's outputs. The operand `valid` tells the real options from the padding."""
    at = task.parsed(operands)
    if task.order == 0:
        return _results(task, method, runner, width, False, at.inputs)
    _, option, market, *_ = task.structure.unflatten(at.inputs)
    directions = task.by_place(at.directions)
    has_greeks = any(leaf.name in GREEKS for leaf in task.results)
    first = None if task.gradient or has_greeks else directions.pop(0)

    def derivative(method: Method) -> OfInputs:
        """The task's gradient, or that along its first direction, unless Greeks are one already."""
        is_cheap = _has_few_inputs(task, method.tuning(option, market))
        # A user's function may have a `custom_vjp`, which cannot be carried forward.
        is_forward = not task.gradient or (is_cheap and not has_functions((option, market)))
        results = functools.partial(_results, task, method, runner, width, not is_forward)
        if task.gradient:
            return functools.partial(_forwards if is_forward else _backwards, task, at, results)

        def reals(inputs: list[Array]) -> list[Array]:
            return _among(results(inputs), task.reals)

        return reals if first is None else _differentiated(reals, first)

    if not (directions or has_greeks):
        return derivative(method)(at.inputs)
    how = method.differentiation(option, market)
    of_greeks = _needs_bumps(task, how)
    if how.second is Second.AUTODIFF or not (directions or of_greeks):
        return functools.reduce(_differentiated, directions, derivative(method))(at.inputs)
    if remedy := _obstacle(task, how.second, of_greeks):
        if is_usual:
            raise ValueError(f"{type(method).__name__} cannot give {remedy}")
        # Whether any option needs this method is not known yet.
        return [jnp.full(own.shape_for(width), jnp.nan, own.dtype) for own in task.outputs]

    (direction,) = directions
    is_smooth = not of_greeks and how.spot_bump is None
    exact = {i: t for i, t in direction.items() if is_smooth and task.inputs[i].name in _SPOTS}
    bumped = {i: t for i, t in direction.items() if i not in exact}
    if not bumped:
        return _differentiated(derivative(method), exact)(at.inputs)
    step = step_along(task.inputs, at.inputs, bumped, how, option, market, bool(task.summed))
    return _bumped(derivative(how.for_bumps or method), at.inputs, task, bumped, exact, step)


def _results(
    task: Task, method: Method, runner: Runner, width: int, reversible: bool, inputs: list[Array]
) -> list[Array]:
    runner = dataclasses.replace(runner, reversible=reversible)
    found = jax.tree.leaves(task.kernel(method, runner, *task.structure.unflatten(inputs)[1:]))
    return [jnp.broadcast_to(array, (width, *array.shape[1:])) for array in found]


def _has_few_inputs(task: Task, tuning: Tuning) -> bool:
    is_price = len(task.results) == 1 and not task.results[0].shape
    numbers = sum(math.prod(task.inputs[i].shape) for i in task.gradient)
    return is_price and not task.summed and numbers <= tuning.forward_inputs


def _needs_bumps(task: Task, how: Differentiation) -> bool:
    """Whether any result that counts is a derivative itself."""
    names = {task.results[i].name for i in task.weighted or task.reals} & GREEKS
    if task.gradient and how.spot_bump is None:  # a stencil has given them, and not a derivative
        moves_spot = any(task.inputs[i].name == "spot" for i in task.gradient)
        names -= {"delta"} if moves_spot else {"delta", "gamma"}
    return bool(names)


def _obstacle(task: Task, second: Second, of_greeks: bool) -> str | None:
    if second is Second.NONE:
        return (
            "a second derivative through a sampled exercise policy: take gamma from `greeks`, or a "
            "difference of gradients over a wide step, with one key"
        )
    if task.order + of_greeks > 2:
        return "a third derivative: take a difference of second ones, over a wide step"
    if of_greeks and task.gradient:
        return (
            "a Greek's gradient in an array that the batch shares: use jax.jvp, or differentiate "
            "the gradient of `price`"
        )
    return None


def _among(arrays: Sequence[Array], places: Sequence[int]) -> list[Array]:
    return [arrays[i] for i in places]


def _jvp(function: OfInputs, inputs: list[Array], direction: Direction) -> tuple[list, list]:
    pairs = {i: jnp.broadcast_arrays(inputs[i], tangent) for i, tangent in direction.items()}
    at, along = ({i: pair[k] for i, pair in pairs.items()} for k in (0, 1))
    return jax.jvp(lambda own: function(replaced(inputs, own)), (at,), (along,))


def _differentiated(function: OfInputs, direction: Direction) -> OfInputs:
    return lambda inputs: _jvp(function, inputs, direction)[1]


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
        return _among(
            results(replaced(inputs, dict(zip(task.gradient, own, strict=True)))), task.weighted
        )

    found, pull_back = jax.vjp(weighted, _each_its_own(task, inputs, len(at.valid)))
    weights = [computed_once(jnp.where(_by_option(at.valid, w), w, 0.0)) for w in at.weights]
    (gradient,) = pull_back(weights)
    gradient = [
        slope.sum(0) if i in task.summed and task.inputs[i].batched else slope
        for i, slope in zip(task.gradient, gradient, strict=True)
    ]
    return [*found, *gradient] if task.keeps_results else gradient


def _forwards(task: Task, at: Operands, results: OfInputs, inputs: list[Array]) -> list[Array]:
    """For a price and few inputs, whose derivatives are carried along beside it."""

    def moved(by: list[Array]) -> tuple[Array, Array]:
        own = [inputs[i] + shift for i, shift in zip(task.gradient, by, strict=True)]
        (price,) = results(replaced(inputs, dict(zip(task.gradient, own, strict=True))))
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
    bumped: Direction,
    exact: Direction,
    step: Array,
) -> list[Array]:
    """The central difference along `bumped`, plus the mean derivative along `exact`."""

    def side(sign: Array) -> list[Array]:
        moved = list(inputs)
        for i, tangent in bumped.items():
            own = _by_option(step, task.inputs[i]) if task.inputs[i].batched else step[0]
            moved[i] = inputs[i] + sign * own * tangent
        values, slopes = _jvp(function, moved, exact)
        steps = [_by_option(step, leaf) if leaf.batched else step[0] for leaf in task.outputs]
        return [sign * v / h + s for v, h, s in zip(values, steps, slopes, strict=True)]

    return [sides.mean(0) for sides in jax.lax.map(side, jnp.array([1, -1], step.dtype))]
