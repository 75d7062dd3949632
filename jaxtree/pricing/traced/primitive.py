"""The primitive that values a batch, and its rules."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxtree.core.devices import lower_by_platform
from jaxtree.core.numerics import is_moved, total
from jaxtree.pricing.traced.derivatives import GREEKS
from jaxtree.pricing.traced.task import Operands, Places, Task
from jaxtree.pricing.traced.tiles import in_tiles

_LONG_BATCH = 16
"""So many options keep their vector lanes busy, and gain from sharing what is costly."""

_batch = core.Primitive("jaxtree")
_batch.multiple_results = True


def bind(task: Task, operands: Operands[Array]) -> list[Array]:
    """The task's `outputs`. Those of an option that is not valid are 0."""
    return _batch.bind(*_varying_alike(operands.flat()), task=task)


def _varying_alike(arrays: list[Array]) -> list[Array]:
    """In a user's `shard_map`, the outputs vary over every axis that any operand does."""
    axes = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    missing = [tuple(frozenset().union(*axes) - own) for own in axes]
    pairs = zip(arrays, missing, strict=True)
    return [jax.lax.pcast(array, own, to="varying") if own else array for array, own in pairs]


def _body(*operands: Array, task: Task) -> list[Array]:
    with jax.enable_x64(task.x64):  # as when it was bound
        return in_tiles(task, list(operands))


def _shapes(valid: Any, *_: Any, task: Task) -> list[Any]:
    mesh, axes = valid.sharding.update(spec=PartitionSpec()), valid.manual_axis_type
    return [
        ShapedArray(own.shape_for(valid.size), own.dtype, sharding=mesh, manual_axis_type=axes)
        for own in task.outputs
    ]


def _lowered(context: mlir.LoweringRuleContext, *operands: Any, task: Task) -> Any:
    """The body runs on one device's part, and need not know how that varies."""
    plain = [ShapedArray(own.shape, own.dtype) for own in context.avals_in]  # type: ignore[attr-defined]
    return mlir.lower_fun(_body)(context.replace(avals_in=plain), *operands, task=task)


def _vmap(
    operands: Sequence[Array], axes: Sequence[int | None], *, task: Task
) -> tuple[list[Array], list[int]]:
    """The mapped axis joins the batch, or if that would undo too much sharing, is a loop."""
    mapped = {
        i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }
    count = len(next(iter(mapped.values())))
    size = mapped.get(0, operands[0]).shape[-1]
    shared = [task.inputs[i] for i in task.summed]
    shared += [
        leaf
        for i, leaf in enumerate(task.operands)
        if i in mapped and (not leaf.batched or mapped[i].shape[1] < size)
    ]
    if any(not leaf.batched or (leaf.costly and size >= _LONG_BATCH) for leaf in shared):

        def one(own: dict[int, Array]) -> list[Array]:
            return _batch.bind(*(own.get(i, array) for i, array in enumerate(operands)), task=task)

        return jax.lax.map(one, mapped), [0] * len(task.outputs)

    def folded(i: int, array: Array) -> Array:
        if i not in mapped and (not task.operands[i].batched or (i > 0 and len(array) == 1)):
            return array
        shape = task.operands[i].shape
        whole = jnp.broadcast_to(mapped.get(i, array), (count, size, *shape))
        return whole.reshape(count * size, *shape)

    found = _batch.bind(*map(folded, range(len(operands)), operands), task=task.but(summed=()))
    found = [array.reshape(count, size, *array.shape[1:]) for array in found]
    found = [a if leaf.batched else a.sum(1) for a, leaf in zip(found, task.outputs, strict=True)]
    return found, [0] * len(found)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, task: Task) -> tuple[list, list]:
    at, change = task.parsed(primals), task.parsed(tangents)
    moved = _nonzero(change.inputs)
    if moved and task.order == 0 and not any(_stays_shared(task, at, i) for i in moved):
        # With each option's Jacobian at hand, there is no tape, and more directions are free.
        if len(task.results) == 1 and not task.results[0].shape:
            return _by_gradient(task, at, moved, change.inputs)
        if any(leaf.name in GREEKS for leaf in task.results):
            return _by_columns(task, at, moved, change.inputs)

    outputs, plain = bind(task, at), task.but(keeps_results=False)
    terms = []
    if moved:
        further = plain.but(directions=(*task.directions, moved))
        direction = [change.inputs[i] for i in moved]
        terms.append(bind(further, at._replace(directions=[*at.directions, direction])))
    for n, direction in enumerate(change.directions):
        if _nonzero(direction):
            directions = [*at.directions[:n], _dense(direction), *at.directions[n + 1 :]]
            terms.append(bind(plain, at._replace(directions=directions)))
    if _nonzero(change.weights):
        terms.append(bind(plain, at._replace(weights=_dense(change.weights))))
    found = [total(own) for own in zip(*terms, strict=True)]
    if task.keeps_results and moved:
        found = [_price_change(task, at, outputs[1:], moved, change.inputs), *found]
    return outputs, _with_zeros(outputs, found)


def _by_gradient(task: Task, at: Operands, moved: Places, changes: list) -> tuple[list, list]:
    both = task.but(gradient=moved, weighted=(0,), keeps_results=True)
    at = at._replace(weights=[jnp.ones(1, task.results[0].dtype)])
    price, *gradient = bind(both, at)
    return [price], [_price_change(both, at, gradient, moved, changes)]


def _price_change(
    task: Task, at: Operands, gradient: list[Array], moved: Places, changes: list
) -> Array:
    """From the gradient, and in any other inputs that have since been moved, from a new task."""
    terms = [
        (slope * changes[i]).sum(tuple(range(1, slope.ndim)))
        for i, slope in zip(task.gradient, gradient, strict=True)
        if i in moved
    ]
    if others := tuple(i for i in moved if i not in task.gradient):
        along = task.but(directions=(others,), gradient=(), weighted=(), keeps_results=False)
        terms += bind(along, at._replace(directions=[[changes[i] for i in others]], weights=[]))
    return total(terms)


def _by_columns(task: Task, at: Operands, moved: Places, changes: list) -> tuple[list, list]:
    """One direction for each number of an option, since results that are bumped have no adjoint."""
    leaves, size = [task.inputs[i] for i in moved], len(at.valid)
    counts = [math.prod(leaf.shape) for leaf in leaves]
    units = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1], axis=1)
    units = [
        unit.reshape(len(unit), 1, *leaf.shape).astype(leaf.dtype)
        for unit, leaf in zip(units, leaves, strict=True)
    ]
    along = task.but(directions=(moved,))
    columns = jax.vmap(lambda unit: bind(along, at._replace(directions=[unit])))(units)
    rows = [
        jnp.broadcast_to(changes[i], (size, *leaf.shape)).reshape(size, count)
        for i, leaf, count in zip(moved, leaves, counts, strict=True)
    ]
    change = jnp.concatenate(rows, 1).T
    found = [(c * jnp.expand_dims(change, range(2, c.ndim))).sum(0) for c in columns]
    outputs = bind(task, at)
    return outputs, _with_zeros(outputs, found)


def _transpose(cotangents: Sequence[Any], *operands: Any, task: Task) -> list[Array | None]:
    """The direction that it is linear in becomes the gradient, and the gradient a direction."""
    nothing: list[Array | None] = [None] * len(operands)
    at, answer = task.parsed(operands), task.parsed(nothing)
    if not (given := _nonzero(cotangents)):
        return answer.flat()
    known = [(p, d) for p, d in zip(task.directions, at.directions, strict=True) if not _unknown(d)]
    weighted, weights = task.weighted, at.weights
    if task.gradient:
        shaped = [cotangents[i] for i in given]
        places = tuple(task.gradient[i] for i in given)
        shaped = [
            a[None] if i in task.summed and task.inputs[i].batched else a
            for i, a in zip(places, shaped, strict=True)
        ]
        known.append((places, shaped))
    else:
        weighted, weights = tuple(task.reals[i] for i in given), [cotangents[i] for i in given]
    task_of_known = task.but(directions=tuple(places for places, _ in known), summed=())
    at_known = at._replace(directions=[direction for _, direction in known], weights=weights)

    if _unknown(weights):
        found = bind(task_of_known.but(gradient=(), weighted=()), at_known._replace(weights=[]))
        found = [found[task.reals.index(i)] for i in weighted]
        return answer._replace(weights=list(map(_summed_like, found, weights))).flat()
    (n,) = (n for n, direction in enumerate(at.directions) if _unknown(direction))
    places, direction = task.directions[n], at.directions[n]
    summed = tuple(
        i
        for i, own in zip(places, direction, strict=True)
        if _stays_shared(task, at, i) and _shape(own) == task.inputs[i].shape_for(1)
    )
    found = bind(task_of_known.but(gradient=places, summed=summed, weighted=weighted), at_known)
    found = [
        a[None] if i in summed and task.inputs[i].batched else a
        for i, a in zip(places, found, strict=True)
    ]
    answer.directions[n] = list(map(_summed_like, found, direction))
    return answer.flat()


def _stays_shared(task: Task, at: Operands, i: int) -> bool:
    """Whether this input is better not copied to each option, to have its gradient."""
    leaf = task.inputs[i]
    return not leaf.batched or (leaf.costly and len(at.inputs[i]) < len(at.valid))


def _nonzero(tangents: Sequence[Any]) -> Places:
    return tuple(i for i, tangent in enumerate(tangents) if is_moved(tangent))


def _dense(tangents: Sequence[Any]) -> list[Array]:
    return list(map(ad.instantiate_zeros, tangents))


def _with_zeros(outputs: list[Array], tangents: list[Array]) -> list[Any]:
    """The tangents of the floating outputs, with a zero for each other one."""
    rest = iter(tangents)
    return [
        next(rest)
        if tangents and jnp.issubdtype(array.dtype, jnp.floating)
        else ad.Zero(jax.typeof(array).to_tangent_aval())
        for array in outputs
    ]


def _unknown(operands: Sequence[Any]) -> bool:
    return any(map(ad.is_undefined_primal, operands))


def _shape(operand: Any) -> tuple[int, ...]:
    return operand.aval.shape if ad.is_undefined_primal(operand) else operand.shape


def _summed_like(cotangent: Array, operand: Any) -> Array | None:
    if not ad.is_undefined_primal(operand):
        return None
    return cotangent if cotangent.shape == _shape(operand) else cotangent.sum(0, keepdims=True)


_batch.def_impl(_body)
_batch.def_abstract_eval(_shapes)
lower_by_platform(_batch, _lowered)
batching.primitive_batchers[_batch] = _vmap
ad.primitive_jvps[_batch] = _jvp
ad.primitive_transposes[_batch] = _transpose
