"""Running in float64 what float32 cannot do, and on the host what cannot be traced."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import DTypeLike, PyTree

from jaxtree.core.compilation.programs import under_transformation
from jaxtree.core.host import on_device
from jaxtree.core.rules import is_traced, on_host

P = ParamSpec("P")
R = TypeVar("R")


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Compute in float64. If JAX is in float32, the JAX arrays of the result are rounded to it."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        enabled = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        if not enabled and is_traced((args, kwargs)):
            raise ValueError(
                f"{function.__name__} needs float64 under jit, vmap and grad: call "
                "jax.config.update('jax_enable_x64', True) first"
            )
        with jax.enable_x64(True):
            args, kwargs = _cast((args, kwargs), jnp.float64)
            result = function(*args, **kwargs)
            return result if enabled else _cast(result, jnp.float32)

    return wrapper


def in_float64_unless_traced(function: Callable[P, R]) -> Callable[P, R]:
    """For what float32 can do, if less well. A transformation keeps JAX's setting."""
    plain = in_float64(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        return (function if under_transformation() else plain)(*args, **kwargs)

    return wrapper


def untraced(remedy: str = "") -> Callable[[Callable[P, R]], Callable[P, R]]:
    """For what runs on the host. It refuses traced arguments, and takes others even under `jit`."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            refuse_traced(function.__qualname__, (args, kwargs), remedy)
            with eval_context():
                return function(*args, **kwargs)

        return wrapper

    return decorate


def refuse_traced(name: str, numbers: PyTree, remedy: str = "") -> None:
    if is_traced(numbers):
        also = f"; {remedy}" if remedy else ""
        raise ValueError(
            f"{name} cannot take traced numbers: call it outside jit, vmap and grad{also}"
        )


def computing_with(*values: PyTree) -> tuple[ModuleType, Any]:
    """`jax.numpy` and the values under a transformation. Else NumPy, which compiles nothing."""
    return (
        (jnp, jax.tree.map(jnp.asarray, values))
        if under_transformation()
        else (np, on_host(values))
    )


def _cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    def cast(leaf: object) -> object:
        if not isinstance(leaf, jax.Array):
            return leaf
        if not jnp.issubdtype(leaf.dtype, jnp.floating) or leaf.dtype == dtype:
            return leaf
        return leaf.astype(dtype) if is_traced(leaf) else on_device(np.asarray(leaf, dtype))

    return jax.tree.map(cast, tree)
