"""Type names for public signatures."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from jaxtyping import ArrayLike

Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""A number, an array, or nested lists of numbers."""
