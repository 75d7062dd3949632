"""A `while` loop that can be differentiated in reverse.

With xₖ₊₁ = f(xₖ, c), it records each state on the way, and then runs the adjoint back through them:

    λₖ = λₖ₊₁ ∂f/∂x (xₖ, c),        ∇c = Σₖ λₖ₊₁ ∂f/∂c (xₖ, c).

Both loops take only the turns that are needed, and the second repeats nothing that the next state
already tells. Any further derivative goes through a scan of fixed length instead.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend import core
from jax.interpreters import ad
from jaxtyping import Array

from jaxtree.core.batches import anywhere
from jaxtree.core.devices import on_cpu
from jaxtree.core.loops import as_one_kernel, chosen, with_sums_as_loops
from jaxtree.core.numerics import entry, is_moved, replaced
from jaxtree.core.sealed import Flat, Sealed

State = TypeVar("State")
Arrays = Sequence[Array]


def repeat_while(
    busy: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    most: int,
    reversible: bool,
    one_kernel: bool = False,
    group: int = 1,
) -> State:
    """Step while any option is `busy`, up to `most` times. A step must leave the others alone.

    A reversible loop's state is all floating. If its step suits `as_one_kernel`, it may run as
    `one_kernel`, and its adjoint as another, which then repeats the loop to make the record.

    An accelerator waits for the host at each test, so it takes a `group` of steps between two.
    """
    if not on_cpu() and (group > 1 or most == 1):
        step = functools.partial(_in_a_row, min(group, most), _only_while(busy, step))
        most = -(-most // group)
        if most == 1:
            return step(state)
    if not reversible:
        return jax.lax.while_loop(lambda state: jnp.any(busy(state)), step, state)
    leaves, structure = jax.tree.flatten(state)
    test, body = (jax.make_jaxpr(function)(state) for function in (busy, step))
    loop = _Loop(test.jaxpr, body.jaxpr, most, one_kernel and on_cpu())
    return structure.unflatten(loop(*test.consts, *body.consts, *leaves))


def _only_while(
    busy: Callable[[State], Array], step: Callable[[State], State]
) -> Callable[[State], State]:
    return lambda state: chosen(busy(state).any(), step(state), state)


def _in_a_row(count: int, step: Callable[[State], State], state: State) -> State:
    return jax.lax.scan(lambda state, _: (step(state), None), state, length=count)[0]


@dataclasses.dataclass(frozen=True)
class _Loop:
    """Its `inputs` are the constants of the test, those of the body, and the first state."""

    test: core.Jaxpr
    body: core.Jaxpr
    most: int
    one_kernel: bool

    def __call__(self, *inputs: Array) -> list[Array]:
        quick = self.fused(self.run)
        return Sealed(quick, self.scan, self.types, jvp=self._jvp, vmap=self._vmap)(*inputs)

    @property
    def types(self) -> tuple[Any, ...]:
        return tuple(variable.aval for variable in self.body.invars)

    @property
    def constants(self) -> int:
        return len(self.test.constvars) + len(self.body.constvars)

    def fused(self, function: Flat) -> Flat:
        if not self.one_kernel:
            return function
        return lambda *arrays: as_one_kernel(lambda packed: function(*packed), arrays)

    def busy(self, inputs: Arrays, state: Arrays) -> Array:
        return eval_jaxpr(self.test, inputs[: len(self.test.constvars)], *state)[0].any()

    def step(self, inputs: Arrays, state: Arrays) -> list[Array]:
        own = inputs[len(self.test.constvars) : self.constants]
        return eval_jaxpr(self.body, own, *state)

    def run(self, *inputs: Array) -> list[Array]:
        busy, step = functools.partial(self.busy, inputs), functools.partial(self.step, inputs)
        return jax.lax.while_loop(busy, step, list(inputs[self.constants :]))

    def scan(self, *inputs: Array) -> list[Array]:
        busy, step = functools.partial(self.busy, inputs), functools.partial(self.step, inputs)

        @jax.checkpoint
        def turn(state: list[Array], _: None) -> tuple[list[Array], None]:
            return jax.lax.cond(anywhere(busy(state)), step, list, state), None

        return jax.lax.scan(turn, list(inputs[self.constants :]), length=self.most)[0]

    def record(self, *inputs: Array) -> list[Array]:
        """The last state, the number of turns, and the state before each."""

        def turn(carry: tuple) -> tuple:
            state, turns, rows = carry
            written = functools.partial(jax.lax.dynamic_update_index_in_dim, index=turns, axis=0)
            return self.step(inputs, state), turns + 1, list(map(written, rows, state))

        state = list(inputs[self.constants :])
        # Were they filled alike, XLA would fill one and then copy it, which takes longer.
        rows = [jnp.full((self.most, *x.shape), i, x.dtype) for i, x in enumerate(state)]
        start = state, jnp.int32(0), rows
        state, turns, rows = jax.lax.while_loop(lambda c: self.busy(inputs, c[0]), turn, start)
        return [*state, turns, *rows]

    def _vmap(self, inputs: Arrays, axes: Sequence[int | None]) -> list[Array]:
        """Another such loop, which goes on for as long as any of the mapped ones would."""
        constants, own_axes = list(inputs[: self.constants]), list(axes[: self.constants])

        def mapped(function: Callable[[Arrays, list[Array]], Any]) -> Callable[..., Any]:
            return functools.partial(jax.vmap(function, (own_axes, 0)), constants)

        def step(own: Arrays, state: list[Array]) -> list[Array]:
            return chosen(self.busy(own, state), self.step(own, state), state)

        state = jax.vmap(lambda *arrays: list(arrays[self.constants :]), tuple(axes))(*inputs)
        return repeat_while(mapped(self.busy), mapped(step), state, self.most, True)

    def _jvp(self, inputs: Arrays, tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        rows = (own.update(shape=(self.most, *own.shape)) for own in self.types)
        extra = jax.typeof(jnp.int32(0)), *rows

        def with_blank_record(*inputs: Array) -> list[Array]:
            return [*self.scan(*inputs), *(jnp.zeros(own.shape, own.dtype) for own in extra)]

        if self.one_kernel:
            last, record = self(*inputs), []
        else:
            record = Sealed(self.record, with_blank_record, self.types + extra)(*inputs)
            last = record[: len(self.types)]
        moved = tuple(i for i, tangent in enumerate(tangents) if is_moved(tangent))
        linear = _LoopTangents(self, moved, len(inputs), len(record))
        return last, linear(*inputs, *record, *(tangents[i] for i in moved))


@dataclasses.dataclass(frozen=True)
class _LoopTangents:
    """In the inputs that are `moved`. Operands: all inputs, any record, and the (co)tangents."""

    loop: _Loop
    moved: tuple[int, ...]
    inputs: int
    record: int

    def __call__(self, *operands: Array) -> list[Array]:
        quick, plain = (functools.partial(self._jvp, f) for f in (self.loop.run, self.loop.scan))
        types = tuple(own.to_tangent_aval() for own in self.loop.types)
        return Sealed(quick, plain, types, transpose=self._transpose)(*operands)

    def _parts(self, operands: Arrays) -> tuple[list[Array], list[Array], list[Array]]:
        arrays, both = list(operands), self.inputs + self.record
        return arrays[: self.inputs], arrays[self.inputs : both], arrays[both:]

    def _in_moved(self, function: Flat, inputs: Arrays) -> tuple[Flat, list[Array]]:
        def in_moved(*own: Array) -> list[Array]:
            return function(*replaced(inputs, dict(zip(self.moved, own, strict=True))))

        return in_moved, [inputs[i] for i in self.moved]

    def _jvp(self, function: Flat, *operands: Array) -> list[Array]:
        inputs, _, tangents = self._parts(operands)
        return jax.jvp(*self._in_moved(function, inputs), tangents)[1]

    def _vjp(self, *operands: Array) -> list[Array]:
        inputs, _, cotangents = self._parts(operands)
        function, at = self._in_moved(self.loop.scan, inputs)
        return list(jax.vjp(function, *at)[1](cotangents))

    def _transpose(self, cotangents: Sequence[Any], *operands: Any) -> list[Array | None]:
        """A tangent that is known is a 0 that some rule has filled in."""
        inputs, record, tangents = self._parts(operands)
        pairs = zip(self.moved, tangents, strict=True)
        wanted = tuple(i for i, tangent in pairs if ad.is_undefined_primal(tangent))
        own, types = dataclasses.replace(self, moved=wanted), [jax.typeof(x) for x in inputs]
        adjoint = Sealed(self.loop.fused(own._adjoint), own._vjp, tuple(types[i] for i in wanted))
        found = adjoint(*inputs, *record, *map(ad.instantiate_zeros, cotangents))
        slopes = dict(zip(wanted, found, strict=True))
        return [None] * (self.inputs + self.record) + [slopes.get(i) for i in self.moved]

    def _adjoint(self, *operands: Array) -> list[Array]:
        loop, (inputs, record, cotangents) = self.loop, self._parts(operands)
        record = record or loop.record(*inputs)
        last, (turns, *rows) = record[: len(cotangents)], record[len(cotangents) :]
        constants = {i: inputs[i] for i in self.moved if i < loop.constants}

        def both_ways(state: list[Array], cotangents: list[Array]) -> tuple[list[Array], tuple]:
            following, pull_back = jax.vjp(
                lambda own, state: loop.step(replaced(inputs, own), state), constants, state
            )
            return following, pull_back(cotangents)

        def turn(carry: tuple) -> tuple:
            turns, following, slopes, cotangents = carry
            state = [entry(own, turns - 1) for own in rows]
            traced, shapes = jax.make_jaxpr(both_ways, return_shape=True)(state, cotangents)
            jaxpr = _given_first(len(following), traced.jaxpr)
            jaxpr = with_sums_as_loops(jaxpr) if loop.one_kernel else jaxpr
            found = eval_jaxpr(jaxpr, traced.consts, *following, *state, *cotangents)
            own, cotangents = jax.tree.structure(shapes[1]).unflatten(found)
            return turns - 1, state, jax.tree.map(jnp.add, slopes, own), cotangents

        start = turns, last, jax.tree.map(jnp.zeros_like, constants), cotangents
        *_, slopes, cotangents = jax.lax.while_loop(lambda carry: carry[0] > 0, turn, start)
        slopes |= dict(enumerate(cotangents, loop.constants))
        return [slopes[i] for i in self.moved]


def _given_first(count: int, jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Its first outputs become its first inputs, so that XLA drops the work that only they need."""
    given = [core.Var(atom.aval) for atom in jaxpr.outvars[:count]]
    swaps = {id(old): new for old, new in zip(jaxpr.outvars, given, strict=False)}
    equations = [e.replace(invars=[swaps.get(id(x), x) for x in e.invars]) for e in jaxpr.eqns]
    invars, outvars = [*given, *jaxpr.invars], jaxpr.outvars[count:]
    return jaxpr.replace(invars=invars, eqns=equations, outvars=outvars)
