"""The reversible `while` loop, beside the same steps unrolled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtree.core.adjoint import repeat_while

AT, TURNS = (np.linspace(0.1, 0.9, 4200).reshape(70, 60), np.linspace(1, 2, 60)), 3


def step(values, rate):
    following = jnp.sin(rate * values)
    return following, following**2 * rate  # the second needs the first, which is recorded


def unrolled(values, rate):
    other = values
    for _ in range(TURNS):
        values, other = step(values + other, rate)
    return (values * other).sum()


def looped(one_kernel):
    def total(values, rate):
        values, other, _ = repeat_while(
            lambda state: state[2] < TURNS,
            lambda state: (*step(state[0] + state[1], rate), state[2] + 1),
            (values, values, jnp.zeros(())),
            TURNS + 2,
            True,
            one_kernel,
        )
        return (values * other).sum()

    return total


def slope(function):
    return lambda values, rate: jax.grad(function, 1)(values, rate)[7]


TRANSFORMATIONS = {
    "reverse": lambda f: jax.value_and_grad(f, (0, 1)),
    "forward": lambda f: lambda *at: jax.jvp(f, at, at),
    "reverse of reverse": lambda f: jax.grad(slope(f), (0, 1)),
    "forward of reverse": lambda f: lambda *at: jax.jvp(slope(f), at, at),
    "reverse of forward": lambda f: jax.grad(lambda *at: jax.jvp(f, at, at)[1], (0, 1)),
    "map": lambda f: lambda x, rate: jax.vmap(slope(f), (None, 0))(x, jnp.stack([rate, -rate])),
}


@pytest.mark.parametrize("one_kernel", [False, True])
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_every_transformation_gives_what_the_unrolled_steps_do(name, one_kernel):
    found, true = (jax.jit(TRANSFORMATIONS[name](f))(*AT) for f in (looped(one_kernel), unrolled))
    for own, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(true), strict=True):
        assert_allclose(own, wanted, rtol=1e-9, atol=1e-11)
