"""The comparisons in a user's function, which is where it may jump.

The function's operations are run one by one. Each comparison of numbers that move with the argument
is a *switch*: its gap is noted, and its outcome can be forced.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

_MOST = 64
"""Finding each one's jump runs them all, so the work grows with the square of their number."""

_ORDERS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_CHOICES = {"max", "min", "clamp", "select_n", "reduce_max", "reduce_min", "sort", "top_k"}
_STEPS = {"floor", "ceil", "round", "rem", "argmax", "argmin", "le_to", "lt_to"}
"""These jump too, but in no place that a gap would show."""

_ALIASES = {"bitcast_convert_type": "signbit", "_interp": "interp"}
"""So may these. A table jumps where it repeats a price."""

_CONTINUOUS = {"nan_to_num", "isinf", "hypot", "leaky_relu", "elu", "selu", "celu", "hard_tanh"}
"""Functions of JAX that compare, but do not jump."""


class SwitchTrace(NamedTuple):
    """A function's value, and for each switch its left side less its right, and which is above.

    `hidden` says what else may make it jump, if anything does.
    """

    value: Array
    gaps: list[Array]
    above: list[Array]
    hidden: str | None


def switches(
    function: Callable[[list[Array]], Array], x: list[Array], sides: Sequence[Array] = ()
) -> SwitchTrace:
    """A switch acts as if its gap had the sign of its entry in `sides`, unless that is 0."""
    run = _Run(sides)
    (result,) = run.through(jax.make_jaxpr(function)(x), [_Number(e, _Motion.FREELY) for e in x])
    return SwitchTrace(result.value, run.gaps, run.above, run.hidden)


class _Motion(enum.IntEnum):
    """How a number moves with the argument. A gap that may rest at 0 shows no distance."""

    NEVER = 0
    FREELY = 1
    AS_AN_EXTREME = 2
    MAY_REST = 3


class _Number(NamedTuple):
    value: Any
    moves: _Motion = _Motion.NEVER
    signed: Any = None
    """What it is the absolute value of."""

    @property
    def is_moving_real(self) -> bool:
        return bool(self.moves) and jnp.issubdtype(jnp.result_type(self.value), jnp.floating)


class _Run:
    def __init__(self, sides: Sequence[Array]) -> None:
        self.sides, self.gaps, self.above = sides, [], []
        self.hidden: str | None = None

    def through(self, closed: core.ClosedJaxpr, arguments: Sequence[_Number]) -> list[_Number]:
        jaxpr, numbers = closed.jaxpr, [*map(_Number, closed.consts), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], numbers, strict=True))

        def read(atom: Any) -> _Number:
            return _Number(atom.val) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._applied(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _applied(self, equation: core.JaxprEqn, operands: list[_Number]) -> list[_Number]:
        primitive, params = equation.primitive, equation.params
        name, moves = primitive.name, _moves(primitive.name, operands)
        is_real = any(operand.is_moving_real for operand in operands)
        if is_real and name == "jit" and params["name"] not in (*_CONTINUOUS, *_ALIASES):
            return self.through(params["jaxpr"], operands)
        if is_real and name == "cond":
            index, *rest = operands
            branches = (self.through(branch, rest) for branch in params["branches"])
            return [_selected(index, cases) for cases in zip(*branches, strict=True)]
        if is_real and name in (*_ORDERS, "sign") and moves < _Motion.MAY_REST:
            return [_Number(self._switched(primitive, *operands), _Motion.MAY_REST)]

        if is_real and name in (*_ORDERS, "sign", "eq", "ne"):
            if moves is _Motion.MAY_REST and len(set(map(id, operands))) == len(equation.invars):
                self.hidden = "compares a number that it has clipped or chosen"
        elif is_real and name == "div" and _is_a_sign(*operands):
            self.hidden = "divides a number by its absolute value"
        elif is_real and (step := _step_in(equation)):
            is_loop = name in ("scan", "while")
            self.hidden = f"uses `{step}`" + (f" inside a `{name}`" if is_loop else "")
        values = [operand.value for operand in operands]
        results = primitive.bind(*values, **primitive.get_bind_params(params))
        if primitive.multiple_results:
            return [_Number(result, moves) for result in results]
        return [_Number(results, moves, values[0] if name == "abs" else None)]

    def _switched(
        self, primitive: core.Primitive, left: _Number, right: _Number | None = None
    ) -> Array:
        if right is None:
            above, below = self._is_above(left.value, 0, True), self._is_above(-left.value, 0, True)
            return above.astype(left.value.dtype) - below.astype(left.value.dtype)
        high, low = (left, right)[:: _ORDERS[primitive.name]]
        is_strict = primitive.name in ("gt", "lt")
        # The two ends of a range each get a switch, since they may lie within a cell of each other.
        if high.signed is not None:
            first, second = (self._is_above(s * high.signed, low.value, is_strict) for s in (1, -1))
            return first | second
        if low.signed is not None:
            first, second = (self._is_above(high.value, s * low.signed, is_strict) for s in (1, -1))
            return first & second
        return self._is_above(high.value, low.value, is_strict)

    def _is_above(self, high: Any, low: Any, is_strict: bool) -> Array:
        above = (jnp.greater if is_strict else jnp.greater_equal)(high, low)
        earlier = len(self.gaps)
        if earlier + above.size > _MOST:
            self.hidden = f"makes more than {_MOST} comparisons"
            return above
        self.gaps += list(jnp.subtract(high, low).ravel())
        self.above += list(above.ravel())
        if not self.sides or not above.size:
            return above
        sides = jnp.stack(self.sides[earlier : len(self.gaps)]).reshape(above.shape)
        return jnp.where(sides == 0, above, sides > 0)


def _selected(index: _Number, cases: Sequence[_Number]) -> _Number:
    value = jax.lax.select_n(index.value, *(case.value for case in cases))
    return _Number(value, _moves("select_n", [index, *cases]))


def _moves(name: str, operands: Sequence[_Number]) -> _Motion:
    if not any(each := [operand.moves for operand in operands]):
        return _Motion.NEVER
    if name in _CHOICES:
        cases = each[1:] if name == "select_n" else each
        return max(_Motion.AS_AN_EXTREME, *cases) if all(cases) else _Motion.MAY_REST
    may_cancel = max(each) is _Motion.AS_AN_EXTREME and sum(map(bool, each)) > 1
    return _Motion.MAY_REST if may_cancel else max(each)


def _is_a_sign(top: _Number, bottom: _Number) -> bool:
    """Or may be one, times something else."""
    return bool(top.moves and bottom.moves) and (top.signed is None) != (bottom.signed is None)


def _step_in(equation: core.JaxprEqn) -> str | None:
    """The operation that may make its results jump. One with its own derivative is trusted."""
    name, called = equation.primitive.name, equation.params.get("name")
    kinds = [getattr(atom.aval, "dtype", bool) for atom in (*equation.invars, *equation.outvars)]
    is_real = [jnp.issubdtype(kind, jnp.floating) for kind in kinds]
    if name.startswith("custom_") or called in _CONTINUOUS:
        return None
    if (called or name) in _ALIASES and any(is_real):
        return _ALIASES[called or name]
    if name in ("sort", "top_k"):
        return "argsort" if any(is_real) and len(equation.outvars) > 1 else None
    if name == "convert_element_type":
        return "astype" if is_real == [True, False] else None
    if name in (*_STEPS, *_ORDERS, "sign"):
        return name if is_real[0] else None
    inner = [own for jaxpr in core.jaxprs_in_params(equation.params) for own in jaxpr.eqns]
    results = kinds[len(equation.invars) :]
    if not inner and any(is_real) and any(jnp.issubdtype(kind, jnp.integer) for kind in results):
        return name  # as a newer JAX's `searchsorted`
    return next(filter(None, map(_step_in, inner)), None)
