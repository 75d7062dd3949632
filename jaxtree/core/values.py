"""Immutable values whose numbers are arrays with leading batch axes."""

import dataclasses
import datetime
import functools
import inspect
import reprlib
import typing
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtree.core.host import broadcast, on_device
from jaxtree.core.printing import shown
from jaxtree.core.rules import Rule, enforce, is_key, is_traced, on_host
from jaxtree.core.types import Numbers

_ARRAYS = (np.ndarray, jax.Array)

Bounds: TypeAlias = dict[str, tuple[float, float]]
"""The least and the most of each field."""


def as_numbers(name: str, value: object, rank: int = 0) -> Array:
    """`value` as a floating array with at least `rank` axes. Python scalars stay weakly typed."""
    try:
        array = jnp.asarray(value) if is_traced(value) else _concrete(value)
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None or jnp.iscomplexobj(array):
        raise TypeError(f"{name} is {reprlib.repr(value)}: {_remedy(name, value)}")
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array * 1.0
    return broadcast(array, (1,) * (rank - array.ndim) + array.shape)


def _remedy(name: str, value: object) -> str:
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, datetime.date | datetime.timedelta) or kind in ("M", "m"):
        return "give years from now, such as days / 365"
    if name == "is_call":
        return "give True or False, such as right == 'call'"
    remedy = "give a real number or a regular array of them"
    return f"{remedy}; its dtype is object, so try .astype(float)" if kind == "O" else remedy


def _concrete(value: object) -> Array:
    """Constants stay concrete, and so checked, under `jit`."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "biu":
        return on_device(array.astype(float), weak=True)
    return on_device(array, weak=type(value) is float)


def typed_key(key: object) -> Array:
    """A key of `jax.random.key`, also from one of `jax.random.PRNGKey`."""
    if not isinstance(key, jax.Array):
        raise TypeError(f"key is {key!r}: give a key, such as jax.random.key(0)")
    return key if is_key(key) else jax.random.wrap_key_data(key)


def per_asset(**arguments: Numbers) -> list[Array]:
    """The arguments as arrays whose last axes all run over the same assets."""
    arrays = {name: as_numbers(name, value, 1) for name, value in arguments.items()}
    assets = max(array.shape[-1] for array in arrays.values())
    if any(array.shape[-1] not in (1, assets) or not assets for array in arrays.values()):
        sizes = ", ".join(f"{name} {array.shape[-1]}" for name, array in arrays.items())
        raise ValueError(f"the numbers of assets differ ({sizes}): give one entry for each asset")
    return [broadcast(array, (*array.shape[:-1], assets)) for array in arrays.values()]


class Value(eqx.Module):
    """A pytree that checks its concrete numbers when it is made.

    Annotations say which axes broadcast: in `Float[Array, "*batch assets"]`, all but the last.
    """

    # Equinox's own makes a module of each bound method, which doubles the time of a short call.
    __getattribute__ = object.__getattribute__

    fit_bounds: ClassVar[Bounds] = {}
    """The fields that `calibrate` fits by default, and the range in which it looks for each."""

    def __init_subclass__(cls, **settings: object) -> None:
        """A field that is annotated `float` takes a number, or a batch of them."""
        super().__init_subclass__(**settings)
        fields = inspect.get_annotations(cls)
        for name, kind in fields.items():
            default = vars(cls).get(name, dataclasses.MISSING)
            if kind in (float, "float") and not isinstance(default, dataclasses.Field):
                convert = functools.partial(as_numbers, name)
                setattr(cls, name, eqx.field(converter=convert, default=default))
                cls.__annotations__[name] = Float[Array, "*batch"]

    def __repr__(self) -> str:
        return shown(self)

    def rules(self) -> Iterator[Rule]:
        """Conditions on this value's own numbers, in operators that NumPy and JAX share."""
        yield from ()

    def standard(self, pad: bool) -> "Value":
        """An equivalent value that more batches have the kind and shape of; see `standard_form`."""
        return self

    def recorded(self, prices: jax.ShapeDtypeStruct, periods: int) -> "Value":
        """With the user's functions `Recorded`, for a node's prices in a tree of these periods."""
        return self

    def __check_init__(self) -> None:
        batch_shape(self)
        enforce(_own_rules(on_host(self)))


V = TypeVar("V", bound=Value)


@functools.cache
def ranks(kind: type) -> dict[str, int | None]:
    """Each pytree field of a kind of value, with the number of axes that one element has."""

    def rank(annotation: object) -> int | None:
        for option in (annotation, *typing.get_args(annotation)):
            axes = getattr(option, "dim_str", "").split()
            if axes[:1] == ["*batch"]:
                return len(axes) - 1
        return None

    return {f.name: rank(f.type) for f in dataclasses.fields(kind) if not f.metadata.get("static")}


def _own_rules(value: Value) -> Iterator[Rule]:
    for name, rank in ranks(type(value)).items():
        array = getattr(value, name)
        if rank is not None and eqx.is_array(array):
            yield Rule(name, array, abs(array) < np.inf, "give a finite number")
    yield from value.rules()


def all_rules(tree: PyTree) -> Iterator[Rule]:
    """The rules of every value in `tree`, innermost first."""
    if isinstance(tree, tuple | list):
        for item in tree:
            yield from all_rules(item)
    elif isinstance(tree, Value):
        yield from all_rules([getattr(tree, name) for name in ranks(type(tree))])
        yield from _own_rules(tree)


def rebuilt(tree: PyTree, change: Callable[[Value], Value]) -> PyTree:
    """With each value changed, innermost first."""
    if isinstance(tree, tuple):
        return tuple(rebuilt(item, change) for item in tree)
    if not isinstance(tree, Value):
        return tree
    inner = {
        name: rebuilt(getattr(tree, name), change)
        for name in ranks(type(tree))
        if isinstance(getattr(tree, name), Value | tuple)
    }
    return change(updated(tree, **inner) if inner else tree)


def standard_form(tree: PyTree, pad: bool) -> PyTree:
    """Values of NumPy arrays in the form that compiles least often. `pad` lengthens their lists."""
    return rebuilt(tree, lambda value: value.standard(pad))


def assembled(kind: type[V], /, **fields: object) -> V:
    """A value of exactly these fields, which are neither converted nor checked."""
    value = object.__new__(kind)
    for name, field in fields.items():
        object.__setattr__(value, name, field)
    return value


def updated(value: V, /, **fields: object) -> V:
    """`dataclasses.replace`, by way of `assembled`."""
    kept = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return assembled(type(value), **kept | fields)


def labelled_leaves(
    tree: PyTree, name: str = "", rank: int | None = 0
) -> Iterator[tuple[str, Any, int | None]]:
    """Each leaf in pytree order, with its field's name and rank. Rank None: it has no batch."""
    if isinstance(tree, Value):
        for field, field_rank in ranks(type(tree)).items():
            child = getattr(tree, field)
            if isinstance(child, _ARRAYS):  # a short call spends much of its time on these walks
                yield field, child, field_rank
            elif child is not None:
                yield from labelled_leaves(child, field, field_rank)
    elif isinstance(tree, tuple | list):
        for item in tree:
            yield from labelled_leaves(item, name, rank)
    else:
        yield from ((name, leaf, rank) for leaf in jax.tree.leaves(tree))


_broadcast_shapes = functools.lru_cache(256)(np.broadcast_shapes)


def batch_shape(tree: PyTree) -> tuple[int, ...]:
    """The shape that the batch axes of all numbers in `tree` broadcast to."""
    shapes = [
        (name or "an argument", leaf.shape[: leaf.ndim - rank])
        for name, leaf, rank in labelled_leaves(tree)
        if rank is not None and leaf.ndim > rank
    ]
    try:
        return _broadcast_shapes(*{shape for _, shape in shapes})
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes)
        raise ValueError(f"batch shapes do not broadcast: {listing}") from None
