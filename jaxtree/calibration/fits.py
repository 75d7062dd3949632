"""What the results of fits share, as values of JAX."""

import operator
from collections.abc import Iterable
from typing import Any

import jax

IN_THE_QUOTES = "for a market that is differentiable in the quotes, use SurfaceFit.market_for"
"""The remedy for a fit that met a tracer."""


class _Same:
    """Equal only if it holds the very same objects, so that arrays and tables can be static."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and all(
            map(operator.is_, self.fields.values(), other.fields.values())
        )

    def __hash__(self) -> int:
        return hash(tuple(map(id, self.fields.values())))


def register_fit(kind: Any, *traced: str) -> None:
    """Make a named tuple a pytree of these fields alone. Its dates and reports ride along."""

    def flatten(fit: Any) -> tuple[list, _Same]:
        fields = fit._asdict()
        children = [(jax.tree_util.GetAttrKey(name), fields.pop(name)) for name in traced]
        return children, _Same(fields)

    def unflatten(fixed: _Same, children: Iterable) -> Any:
        return kind(**fixed.fields, **dict(zip(traced, children, strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
