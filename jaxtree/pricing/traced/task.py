"""What the primitive computes. With y a kernel's results and x its inputs, that is

    Dⁿy(x)[t₁, ..., tₙ]             for n directions t, or
    ∇ₓ Σ w · Dⁿy(x)[t₁, ..., tₙ]    for weights w on the results.

Each is linear in every t and in w. So the derivative of one is a sum of others, and the transpose
of one is another.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTreeDef

from jaxtree.core.slices import Runner
from jaxtree.methods.method import Kernel

T = TypeVar("T")

Places = tuple[int, ...]
"""Indices among the leaves of the inputs, or of the results."""

Direction = dict[int, Array]
"""The tangent of each input that moves, by its place."""


class Leaf(NamedTuple):
    """An array's field, and the shape of one option's part of it.

    One that is not `batched` has no axis of options. One that is `costly` should stay shared, if
    the batch shares it.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    batched: bool = True
    costly: bool = False

    def shape_for(self, options: int) -> tuple[int, ...]:
        return (options, *self.shape) if self.batched else self.shape


class Operands(NamedTuple, Generic[T]):
    """Batched arrays lead with an axis of options, which may be 1 for all but `valid`."""

    valid: T
    inputs: list[T]
    directions: list[list[T]]
    weights: list[T]

    def flat(self) -> list[T]:
        return [self.valid, *self.inputs, *itertools.chain(*self.directions), *self.weights]


@dataclasses.dataclass(frozen=True)
class Task:
    """`inputs` are the leaves of the method and the kernel's arguments, in this `structure`.

    Attributes:
        directions: the inputs that each direction moves.
        gradient: the inputs in which a gradient is wanted, for each option by itself.
        summed: those of them whose gradient is summed over the options.
        weighted: the results that have weights.
        keeps_results: whether the results come before the gradient.
    """

    kernel: Kernel
    runner: Runner
    structure: PyTreeDef  # type: ignore[valid-type]
    inputs: tuple[Leaf, ...]
    results: tuple[Leaf, ...]
    x64: bool
    directions: tuple[Places, ...] = ()
    gradient: Places = ()
    summed: Places = ()
    weighted: Places = ()
    keeps_results: bool = False

    def __repr__(self) -> str:
        return f"{self.kernel.__name__.strip('_')}, derivatives: {self.order}"

    def but(self, **changes: Any) -> "Task":
        return dataclasses.replace(self, **changes)

    @property
    def order(self) -> int:
        return len(self.directions) + bool(self.gradient)

    @property
    def reals(self) -> Places:
        """The results that have derivatives."""
        floating = (jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in self.results)
        return tuple(itertools.compress(itertools.count(), floating))

    @property
    def operands(self) -> list[Leaf]:
        directions = [[self.inputs[i] for i in places] for places in self.directions]
        weights = [self.results[i] for i in self.weighted]
        valid = Leaf("valid", (), np.dtype(bool))
        return Operands(valid, list(self.inputs), directions, weights).flat()

    @property
    def outputs(self) -> list[Leaf]:
        if not self.gradient:
            return [self.results[i] for i in self.reals] if self.directions else list(self.results)
        gradient = [self.inputs[i]._replace(batched=i not in self.summed) for i in self.gradient]
        return [*self.results, *gradient] if self.keeps_results else gradient

    def by_place(self, directions: list[list[Array]]) -> list[Direction]:
        pairs = zip(self.directions, directions, strict=True)
        return [dict(zip(places, tangents, strict=True)) for places, tangents in pairs]

    def parsed(self, operands: Sequence[T]) -> Operands[T]:
        rest = iter(operands)

        def some(like: Sequence[object]) -> list[T]:
            return list(itertools.islice(rest, len(like)))

        return Operands(next(rest), some(self.inputs), list(map(some, self.directions)), list(rest))
