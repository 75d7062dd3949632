"""What a user's function captures, as numbers of its own.

JAX knows a function by its identity, so a program that was compiled for one would keep the strike
that it then closed over. The verbs trace it again at each call, which takes about a millisecond.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context, eval_jaxpr
from jax.extend import core
from jaxtyping import Array, PyTree, PyTreeDef

from jaxtree.core.rules import is_key


@dataclasses.dataclass(frozen=True)
class _Trace:
    """The function's operations for one kind of arguments. Two are equal if they read alike."""

    arguments: Hashable
    text: str
    results: PyTreeDef  # type: ignore[valid-type]
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)


class Recorded(eqx.Module):
    """A function as it is now, for arguments like these, in which `ShapeDtypeStruct`s are traced.

    The `source` tells apart two that read alike but have different derivatives.
    """

    captured: list[list[Array]]
    traces: tuple[_Trace, ...] = eqx.field(static=True)
    source: Hashable = eqx.field(static=True)

    def __init__(
        self, function: Callable[..., PyTree], source: Hashable, calls: Iterable[tuple]
    ) -> None:
        found = [_traced(function, arguments) for arguments in calls]
        self.traces, self.captured = tuple(t for t, _ in found), [own for _, own in found]
        self.source = source

    def __call__(self, *arguments: PyTree) -> PyTree:
        arrays = list(filter(_is_shaped, jax.tree.leaves(arguments)))
        if stage := [array for array in arrays if jnp.issubdtype(array.dtype, jnp.integer)]:
            trace, captured = self._at_traced(*stage)
            arrays = [array for array in arrays if array is not stage[0]]
        else:
            index = [trace.arguments for trace in self.traces].index(_kind(arguments))
            trace, captured = self.traces[index], self.captured[index]
        variables: list[Any] = trace.jaxpr.invars[len(captured) :]
        arrays = [jnp.asarray(a, v.aval.dtype) for a, v in zip(arrays, variables, strict=True)]
        return trace.results.unflatten(eval_jaxpr(trace.jaxpr, [], *captured, *arrays))

    def _at_traced(self, stage: Array) -> tuple[_Trace, list[Array]]:
        """The calls were those of stages 0, 1 and so on. They may differ only in their numbers."""
        if len({trace.text for trace in self.traces}) > 1:
            raise jax.errors.TracerIntegerConversionError(stage)  # type: ignore[arg-type]
        return self.traces[0], [jnp.stack(own)[stage] for own in zip(*self.captured, strict=True)]


def _is_shaped(leaf: Any) -> bool:
    return hasattr(leaf, "shape")


def _kind(arguments: tuple) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(leaf.shape if _is_shaped(leaf) else leaf for leaf in leaves)


def _traced(function: Callable[..., PyTree], arguments: tuple) -> tuple[_Trace, list[Array]]:
    shaped, fixed = eqx.partition(arguments, _is_shaped)
    closed, results = jax.make_jaxpr(
        lambda own: function(*eqx.combine(own, fixed)), return_shape=True
    )(shaped)
    jaxpr, numbers = _without_literals(closed.jaxpr)
    text = " ".join([str(jaxpr), *_inner_constants(jaxpr)])
    trace = _Trace(_kind(arguments), text, jax.tree.structure(results), jaxpr)
    captured = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    return trace, [*captured, *numbers]  # type: ignore[return-value]


def _inner_constants(jaxpr: core.Jaxpr) -> Iterator[str]:
    """A digest of each array that a `jit` inside keeps to itself, and that no text shows."""
    for equation in jaxpr.eqns:
        called = (own for own in jax.tree.leaves(equation.params) if hasattr(own, "consts"))
        arrays = [array for own in called for array in own.consts]
        arrays += [x.val for x in equation.invars if isinstance(x, core.Literal) and np.ndim(x.val)]
        for array in arrays:
            with eval_context():
                words = jax.random.key_data(array) if is_key(array) else array
            yield hashlib.sha256(np.asarray(words).tobytes()).hexdigest()
        for inner in core.jaxprs_in_params(equation.params):
            yield from _inner_constants(inner)


def _without_literals(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[np.ndarray]]:
    """Its constants and real numbers become its first inputs, so a new strike compiles nothing."""
    variables, numbers = [], []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):  # type: ignore[attr-defined]
            return atom
        variables.append(core.Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    equations = [own.replace(invars=list(map(lifted, own.invars))) for own in jaxpr.eqns]
    inputs = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations), numbers
