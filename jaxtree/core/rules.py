"""Conditions on numbers: an error where they are concrete, a mask where they are traced."""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral
from traceback import walk_stack
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, PyTree


class Rule(NamedTuple):
    """A condition that every element of an argument must meet.

    `remedy` finishes the sentence "<name> is <value>: ...". It may be a function of the index of
    the offending element. `holds` and `value` lead with the batch axes.
    """

    name: str
    value: PyTree
    holds: ArrayLike
    remedy: str | Callable[[tuple[int, ...]], str]

    def explain(self, index: tuple[int, ...], *, locate: bool = True) -> str:
        value = np.broadcast_to(self.value, np.shape(self.holds))[index]
        where = f" at index {list(index)}" if locate and np.size(self.holds) > 1 else ""
        remedy = self.remedy if isinstance(self.remedy, str) else self.remedy(index)
        return f"{self.name} is {value:.6g}{where}: {remedy}"


class RuleError(ValueError):
    """A concrete value broke a rule. `rule.holds` tells which elements of a batch did."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        first = np.argwhere(~np.asarray(rule.holds))[0]
        super().__init__(rule.explain(tuple(first.tolist())))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ValueError, (str(self),)  # a remedy may be a closure, which does not pickle


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first broken rule whose numbers are concrete."""
    with np.errstate(all="ignore"):
        for rule in rules:
            if not isinstance(rule.holds, Tracer) and not _all(rule.holds):
                raise RuleError(rule)


def _all(flags: ArrayLike) -> bool:
    """`np.all` takes several times as long for a few flags."""
    return np.count_nonzero(flags := np.asarray(flags)) == flags.size


def warn_of_unit(name: str, value: object, limit: float, unit: str) -> None:
    """Warn if every concrete number is beyond `limit`. That is allowed, but seldom meant."""
    if not isinstance(value, jax.Array) or is_traced(value) or not value.size:
        return
    if (least := abs(np.asarray(value)).min()) > limit and np.isfinite(least):
        amount = f"{least:g}" if value.size == 1 else f"{least:g} or more"
        warn(f"{name} is {amount}: its unit is {unit}")


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    warnings.warn(message, stacklevel=_level_of_the_user())


def _level_of_the_user() -> int:
    """The `stacklevel` of the first caller outside jaxtree and Equinox."""
    packages = (
        frame.f_globals.get("__name__", "").split(".")[0]
        for frame, _ in walk_stack(sys._getframe(1))
    )
    return 1 + len(list(itertools.takewhile({"jaxtree", "equinox"}.__contains__, packages)))


def satisfied(rules: Iterable[Rule]) -> Bool[Array, " #batch"]:
    """Which elements of a batch with one axis meet every rule."""
    result = jnp.ones(1, bool)
    for rule in rules:
        holds = jnp.atleast_1d(rule.holds)
        result &= holds.all(axis=tuple(range(1, holds.ndim)))
    return result


def is_traced(tree: PyTree) -> bool:
    leaves = [tree] if hasattr(tree, "dtype") else jax.tree.leaves(tree)
    return any(isinstance(leaf, Tracer) for leaf in leaves)


def on_host(tree: PyTree) -> PyTree:
    """Concrete leaves as NumPy arrays, so that checking them compiles nothing."""

    def moved(leaf: Array) -> Array | np.ndarray:
        if isinstance(leaf, Tracer):
            return jax.lax.stop_gradient(leaf)
        return leaf if is_key(leaf) else np.asarray(leaf)

    return jax.tree.map(moved, tree)


def is_key(leaf: object) -> bool:
    """NumPy cannot hold a random key."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def rounding(array: Array | np.ndarray) -> float:
    """How far a condition may miss through rounding alone, in this array's precision."""
    return 1e-9 if array.dtype == np.float64 else 2e-5


def whole_number(name: str, value: object, minimum: int = 1, *, multiple: int = 1) -> int:
    """A count that fixes a shape, and so cannot be traced. It is rounded up to a `multiple`."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} is {value!r}: give a plain integer of {minimum} or more")
    return int(value) + -int(value) % multiple


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}: choose from {', '.join(choices)}")
    return value
