"""The nodes of a lattice, and how expectations go from one time to an earlier one.

The log prices at a node are a drift plus `loadings @ position`, where the position has one
coordinate on each axis. Node arrays have two axes, each a flattened group of the lattice's own, so
a price is a product of two small arrays and XLA's inner loops stay long.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.underlyings import Prices
from jaxtree.core.numerics import capped_exp, einsum, matmul, total
from jaxtree.methods.lattice.axes import Axis, AxisTime

Loadings = Float[Array, "assets axes"]


def offsets(loadings: Loadings, nodes: Sequence[Array]) -> Float[Array, "assets nodes"]:
    """`loadings @ position` at every node of a product of axes; the last runs fastest."""
    result = jnp.zeros((len(loadings), 1), loadings.dtype)
    for loading, axis in zip(loadings.T, nodes, strict=True):
        result = (result[:, :, None] + loading[:, None, None] * axis).reshape(len(loadings), -1)
    return result


def prices_at(base: Array, loadings: Loadings, nodes: Sequence[Array]) -> Prices:
    half = len(nodes) // 2
    rows = base[:, None] * capped_exp(offsets(loadings[:, :half], nodes[:half]))
    columns = capped_exp(offsets(loadings[:, half:], nodes[half:]))
    return [row[:, None] * column for row, column in zip(rows, columns, strict=True)]


@dataclass(frozen=True)
class Decoupled:
    """Independent axes: Korn and Müller (2010), section 5, and Kyng (2005).

    `carry` is the log of forward over spot. With `martingale` the drift keeps every forward, and
    otherwise every mean log return.
    """

    spot: Array
    carry: Array
    variance: Array
    loadings: Loadings
    axes: Sequence[Axis]
    martingale: bool

    def clocks(self, times: Array) -> list[AxisTime]:
        return [axis.clocks(times) for axis in self.axes]

    def prices(self, clocks: list[AxisTime]) -> Prices:
        time, per_axis = clocks[0].time, list(zip(self.axes, self.loadings.T, clocks, strict=True))
        convexity = self.variance * time / 2
        if self.martingale:
            convexity = total(axis.log_mean_exp(column, clock) for axis, column, clock in per_axis)
        nodes = [axis.nodes(clock) for axis, _, clock in per_axis]
        return prices_at(self.spot * jnp.exp(self.carry * time - convexity), self.loadings, nodes)

    def expect(self, values: Array, start: list[AxisTime], end: list[AxisTime]) -> Array:
        """One matrix product for each axis, which moves it from the front to the back."""
        result = values
        for axis, *clocks in zip(self.axes, start, end, strict=True):
            result = einsum("jr,ij->ri", result.reshape(axis.width, -1), axis.transition(*clocks))
        return result.reshape(values.shape)

    def expect_at_root(self, values: Array, start: list[AxisTime], end: list[AxisTime]) -> Array:
        for axis, *clocks in zip(self.axes, start, end, strict=True):
            values = matmul(axis.transition(*clocks)[axis.root()], values.reshape(axis.width, -1))
        return values[0]

    @property
    def spacings(self) -> Array:
        return jnp.array([axis.spacing for axis in self.axes], self.spot.dtype)


@dataclass(frozen=True)
class Coupled:
    """One axis for each asset, with joint probabilities: Korn and Müller (2010), section 4.

    A clock is the number of steps taken. `drift` is the log drift of the nodes over the life, and
    `tilt` is each asset's up probability less its down probability.
    """

    spot: Array
    drift: Array
    deviation: Array
    tilt: Array
    corr: Array
    steps: int
    width: int

    def clocks(self, times: Array) -> Array:
        return jnp.round(times * self.steps)

    def _lowest(self, clock: Array) -> Array:
        """The up moves of each axis's first node. A window follows the mean."""
        up = 0.5 if self.width > self.steps + 2 else (1 + jax.lax.stop_gradient(self.tilt)) / 2
        return jnp.broadcast_to(jnp.floor(clock * up + 0.5) - self.width // 2, self.spot.shape)

    def prices(self, clock: Array) -> Prices:
        ups = self._lowest(clock)[:, None] + jnp.arange(self.width)
        base = self.spot * jnp.exp(self.drift * clock / self.steps)
        return prices_at(base, jnp.diag(self.deviation), list((2 * ups - clock) / self.steps**0.5))

    def expect(self, values: Array, start: Array, end: Array) -> Array:
        assets, width = len(self.spot), self.width
        padded = jnp.pad(values.reshape((width,) * assets), 1, mode="edge")
        shift = (1 + self._lowest(start) - self._lowest(end)).astype(int)
        children = jax.lax.dynamic_slice(padded, list(shift), (width + 1,) * assets)
        probs, ups = corner_probs(self.corr, self.tilt), (corners(assets) > 0).astype(int)
        windows = (tuple(slice(up, up + width) for up in corner) for corner in ups)
        terms = (prob * children[window] for prob, window in zip(probs, windows, strict=True))
        return total(terms).reshape(values.shape)

    def expect_at_root(self, values: Array, start: Array, end: Array) -> Array:
        cube = self.expect(values, start, end).reshape((self.width,) * len(self.spot))
        return cube[(self.width // 2,) * len(self.spot)]


Nodes = Decoupled | Coupled


@functools.cache
def corners(assets: int) -> np.ndarray:
    return np.array(list(itertools.product([-1, 1], repeat=assets)), np.int8)


def corner_probs(corr: Array, tilt: Array) -> Float[Array, "*batch corners"]:
    assets = tilt.shape[-1]
    signs = jnp.asarray(corners(assets), corr.dtype)
    pairs = (einsum("ci,...ij,cj->...c", signs, corr, signs) - assets) / 2
    return (1 + pairs + einsum("ci,...i->...c", signs, tilt)) / math.pow(2, assets)
