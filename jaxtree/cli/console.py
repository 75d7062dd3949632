"""Everything that the commands show: results on standard output, the rest on standard error."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import rich.progress
from rich.cells import cell_len
from rich.console import Console

from jaxtree.core.slices import Progress


def printable(text: Any) -> str:
    """Users' text on one line, with control characters spelt out so that none acts."""
    text = str(text)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def tell(message: Any) -> None:
    print(f"jaxtree: {printable(message)}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str]) -> None:
    """Aligned columns that are never cut or wrapped. Those not named in `left` align right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for name, cell, width in zip(header, line, widths, strict=True):
            gap = " " * (width - cell_len(cell))
            cells.append(cell + gap if name in left else gap + cell)
        print("  ".join(cells).rstrip())


@contextlib.contextmanager
def progress_bar(label: str, wanted: bool) -> Iterator[Progress | None]:
    """A function that moves a bar to a fraction, or None if there is no terminal to show it on."""
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    with rich.progress.Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1)
        yield lambda done: bar.update(task, completed=done)
