"""A new figure, or a clear error without matplotlib."""

import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_matplotlib(user: str = "jaxtree.plots") -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ModuleNotFoundError(
            f"{user} needs matplotlib: install it, or jaxtree's extra [plot]", name="matplotlib"
        )


def new_figure(title: str | None, inches: tuple[float, float]) -> "Figure":
    """It is not pyplot's, so it opens no window and leaves no global state."""
    check_matplotlib()
    from jaxtree.plots.notebook_figure import NotebookFigure

    figure = NotebookFigure(figsize=inches, layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False)  # a user's $ is no formula
    return figure
