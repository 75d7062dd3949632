"""The commands' pictures. Matplotlib is optional, and is imported only to draw one."""

import contextlib
import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtree.cli.console import printable
from jaxtree.io import writers
from jaxtree.io.text import replacing


def check_target(path: Path) -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: install it, or jaxtree's extra [plot]")
    writers.check_target(path, (".png", ".svg", ".pdf"))


@contextlib.contextmanager
def _figure(path: Path, title: str, size: tuple[float, float]) -> Iterator[Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(printable(title), parse_math=False)
    yield figure
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def convergence(
    path: Path, title: str, steps: Sequence[int], lines: Mapping[str, Sequence[float]], best: float
) -> None:
    with _figure(path, title, (7.5, 4.4)) as figure:
        axes = figure.subplots()
        axes.axhline(best, color="black", linewidth=0.8, linestyle="--", label="default method")
        for name, prices in lines.items():
            axes.plot(steps, prices, ".-", label=name)
        axes.set(xlabel="steps", ylabel="price")
        axes.legend(fontsize=8)
