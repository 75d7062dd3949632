"""Expectations over the last stage of a decoupled lattice, in chunks of bounded size."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxtree.core.devices import working_bytes
from jaxtree.core.numerics import matmul, total
from jaxtree.core.slices import Runner
from jaxtree.methods.lattice.axes import Axis
from jaxtree.methods.lattice.grids import Loadings, offsets

AxisLaw = tuple[Array, Array]
"""The nodes of an axis and their probabilities."""

Integrand = Callable[[PyTree, Array, Array], Array]
"""`integrand(data, rows, columns)`: a node's offsets are `rows + columns`, of shapes
(assets, r, 1) and (assets, 1, c). It returns shape (r, c)."""


def chunk_nodes() -> int:
    return working_bytes(2**21) // 64


def law_of(axis: Axis, dtype: np.dtype) -> AxisLaw:
    nodes, probs = axis.final_law()
    return jnp.asarray(nodes, dtype), jnp.asarray(probs, dtype)


def log_mean_exp(loadings: Loadings, laws: Sequence[AxisLaw]) -> Array:
    return total(
        jax.nn.logsumexp(loading[:, None] * nodes + jnp.log(probs), axis=1)
        for loading, (nodes, probs) in zip(loadings.T, laws, strict=True)
    )


def sum_over_nodes(
    integrand: Integrand,
    data: PyTree,
    loadings: Loadings,
    laws: Sequence[AxisLaw],
    runner: Runner,
    chunk: int | None = None,
) -> Array:
    """The last axes make the columns of every chunk; the others are counted through as rows."""
    chunk, widths = chunk or chunk_nodes(), [len(nodes) for nodes, _ in laws]
    split = len(laws) - 1
    while split > 0 and math.prod(widths[split - 1 :]) <= chunk // 8:
        split -= 1
    row_count = math.prod(widths[:split])
    if row_count >= 2**31:
        raise ValueError(f"{math.prod(widths):.1e} nodes cannot be indexed: use fewer steps")
    chunks, height = runner.partition(row_count, max(1, chunk // math.prod(widths[split:])))
    columns = offsets(loadings[:, split:], [nodes for nodes, _ in laws[split:]])
    column_probs = jnp.ones(1, loadings.dtype)
    for _, probs in laws[split:]:
        column_probs = jnp.outer(column_probs, probs).ravel()

    def one_chunk(shared: PyTree, index: Array) -> Array:
        data, loadings, laws, columns, column_probs = shared
        row = index * height + jnp.arange(height)
        rows = jnp.zeros((len(loadings), height), loadings.dtype)
        row_probs = (row < row_count).astype(loadings.dtype)
        for loading, (nodes, probs) in zip(loadings.T, laws, strict=False):
            row, node = jnp.divmod(row, len(nodes))
            rows, row_probs = rows + loading[:, None] * nodes[node], row_probs * probs[node]
        values = integrand(data, rows[:, :, None], columns[:, None, :])
        return matmul(row_probs, matmul(values, column_probs))

    shared = data, loadings, laws[:split], columns, column_probs
    return runner.map(one_chunk, shared, chunks).sum()
