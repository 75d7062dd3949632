"""What results share that show themselves: `.tables` and `.plot()`.

Neither pandas nor the pictures are imported until they are asked for.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    Frames = dict[str, pd.DataFrame]
else:
    Figure = Frames = Any

__all__ = ["Figure", "Frames", "as_frames", "drawn"]


def as_frames(**tables: Any) -> Frames:
    """Each table is a list of rows, or a dictionary of columns. Empty ones are left out."""
    import pandas as pd

    return {name: pd.DataFrame(table) for name, table in tables.items() if len(table)}


def drawn(picture: str, result: Any, title: str | None) -> Figure:
    """The function of `plots` with that name lies above the result that it draws."""
    return getattr(importlib.import_module("jaxtree.plots"), picture)(result, title=title)
