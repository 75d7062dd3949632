"""Showing values with their numbers, where Equinox would show only shapes."""

import dataclasses

import equinox as eqx
import numpy as np

from jaxtree.core.rules import is_traced


def counted(count: int, noun: str) -> str:
    """Such as "1 position" or "2,000 positions"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def shown(value: object) -> str:
    """Like the call that would make it, without what is absent. Long arrays show their ends."""
    if isinstance(value, eqx.Module):
        fields = ((f.name, getattr(value, f.name)) for f in dataclasses.fields(value))
        texts = (f"{name}={shown(part)}" for name, part in fields if not _is_absent(part))
        return f"{type(value).__name__}({', '.join(texts)})"
    if isinstance(value, tuple):
        return f"[{', '.join(map(shown, value))}]"
    if eqx.is_inexact_array(value) and not is_traced(value):
        text = np.array2string(
            np.asarray(value),
            separator=", ",
            formatter={"float_kind": "{:.6g}".format},
            threshold=24,
        )
        return " ".join(text.split())
    return eqx.tree_pformat(value)


def _is_absent(part: object) -> bool:
    return part is None or (isinstance(part, tuple) and not part)
