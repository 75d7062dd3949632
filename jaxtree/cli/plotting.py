"""The flag `--plot`: checking its file before the work, and saving a figure to it."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxtree.io.files import check_target, replacing
from jaxtree.plots.figures import check_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_plot(path: Path) -> None:
    try:
        check_matplotlib("--plot")
    except ModuleNotFoundError as error:
        raise ValueError(str(error)) from None
    check_target(path, (".png", ".svg", ".pdf"))


def save_plot(path: Path, figure: "Figure") -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)
