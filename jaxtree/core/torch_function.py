"""A JAX function as an operation of PyTorch's autograd.

Its pullback, its pushforward and its map are JAX functions too, and go through the same operation.
So derivatives of any order work, and so does `torch.func`.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array, PyTree


class _OfTensors(eqx.Module):
    """The user's function, of the tensors among its arguments."""

    function: Callable[..., PyTree]
    leaves: list[Any]
    places: tuple[int, ...]
    structure: Any = eqx.field(static=True)

    def __call__(self, *arrays: Array) -> PyTree:
        args, kwargs = self.structure.unflatten(_with(self.leaves, self.places, arrays))
        return jax.tree.map(jnp.asarray, self.function(*args, **kwargs))


class _Derivative(eqx.Module):
    """Of the `count` inputs, and then of cotangents or of tangents. Only `places` are moved."""

    of: Callable[..., PyTree]
    count: int
    places: tuple[int, ...]
    is_reverse: bool

    def __call__(self, *arrays: Array) -> Sequence[Array]:
        inputs, vectors = arrays[: self.count], list(arrays[self.count :])

        def floats(*moved: Array) -> list[Array]:
            results = jax.tree.leaves(self.of(*_with(inputs, self.places, moved)))
            return list(filter(eqx.is_inexact_array, results))

        moved = [inputs[place] for place in self.places]
        if not self.is_reverse:
            return jax.jvp(floats, moved, vectors)[1]
        results, pull_back = jax.vjp(floats, *moved)
        return pull_back([v.astype(own.dtype) for v, own in zip(vectors, results, strict=True)])


class _Mapped(eqx.Module):
    of: Callable[..., PyTree]
    axes: tuple[int | None, ...]

    def __call__(self, *arrays: Array) -> PyTree:
        return jax.vmap(self.of, self.axes)(*arrays)


class _ResultLayout:
    """Where an operation leaves the structure of its results, since it may return only tensors."""

    structure: Any


def _with(items: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    replaced = dict(zip(places, others, strict=True))
    return [replaced.get(place, item) for place, item in enumerate(items)]


@eqx.filter_jit
def _run(function: Callable[..., PyTree], *arrays: Array) -> PyTree:
    return function(*arrays)


def _to_jax(tensor: torch.Tensor) -> Array:
    own = tensor.detach().resolve_neg().contiguous()
    if (
        own.dtype == torch.int64
        and not jax.config.read("jax_enable_x64")
        and (own.int() != own).any()
    ):
        raise OverflowError("an integer needs 64 bits: pass float64 tensors, or set jax_enable_x64")
    if own.device.type != "cpu" and (own.device.type, jax.default_backend()) != ("cuda", "gpu"):
        own = own.cpu()
    return jnp.from_dlpack(own)


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(function: Any, layout: _ResultLayout, *tensors: torch.Tensor) -> tuple:
        dtypes = [own.dtype for own in tensors if own.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, dtypes) if dtypes else None
        with jax.enable_x64(True) if dtype == torch.float64 else contextlib.nullcontext():
            arrays, layout.structure = jax.tree.flatten(_run(function, *map(_to_jax, tensors)))
            results = [torch.from_dlpack(array) for array in jax.block_until_ready(arrays)]
        if any(own.is_complex() for own in (*tensors, *results)):
            raise TypeError("a tensor is complex: give its real and imaginary parts as two")
        device = tensors[0].device if tensors else None
        return tuple(own.to(device, dtype if own.is_floating_point() else None) for own in results)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.function, _, *tensors = inputs
        ctx.are_floats = [own.is_floating_point() for own in output]
        ctx.mark_non_differentiable(*(own for own in output if not own.is_floating_point()))
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple:
        tensors = ctx.saved_tensors
        places = tuple(i for i, needed in enumerate(ctx.needs_input_grad[2:]) if needed)
        vectors = [own for own, counts in zip(cotangents, ctx.are_floats, strict=True) if counts]
        found = _applied(_Derivative(ctx.function, len(tensors), places, True), *tensors, *vectors)
        return None, None, *_with([None] * len(tensors), places, found)

    @staticmethod
    def jvp(ctx: Any, *tangents: torch.Tensor | None) -> tuple:
        tensors, given = ctx.saved_tensors, tangents[2:]
        places = tuple(
            i for i, own in enumerate(tensors) if own.is_floating_point() and given[i] is not None
        )
        function = _Derivative(ctx.function, len(tensors), places, False)
        found = iter(_applied(function, *tensors, *(given[i] for i in places)))
        return tuple(next(found) if is_float else None for is_float in ctx.are_floats)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *arguments: Any) -> tuple:
        function, layout, *tensors = arguments
        results: Any = _Operation.apply(_Mapped(function, in_dims[2:]), layout, *tensors)
        return results, (0,) * len(results)


def _applied(function: Callable[..., PyTree], *tensors: Any) -> Any:
    results = _Operation.apply(function, layout := _ResultLayout(), *tensors)
    return layout.structure.unflatten(results)


def called(function: Callable[..., PyTree], args: tuple, kwargs: dict[str, Any]) -> PyTree:
    leaves, structure = jax.tree.flatten((args, kwargs))
    # The backward pass reads them later, when the caller may have changed them.
    leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    places = tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, torch.Tensor))
    call = _OfTensors(function, _with(leaves, places, [None] * len(places)), places, structure)
    return _applied(call, *(leaves[place] for place in places))
