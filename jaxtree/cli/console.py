"""Everything that the commands show: results on standard output, the rest on standard error."""

import contextlib
import io
import sys
import threading
import unicodedata
from collections.abc import Callable, Iterator, Sequence

SECONDS_BEFORE_A_BAR = 2.0


def escape_what_cannot_be_encoded() -> None:
    """Redirected output may have a code page. A character outside it is then spelt as \\u4e2d."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def printable(text: object) -> str:
    """Users' text on one line, with control characters spelt out so that none acts."""
    shown = str(text)
    if shown.isprintable():
        return shown
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown)


def tell(message: object) -> None:
    print(f"jaxtree: {printable(message)}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[str]) -> None:
    """Aligned columns that are never cut or wrapped. Those not named in `left` align right."""
    lines = [[_as_printed(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for name, cell, width in zip(header, line, widths, strict=True):
            gap = " " * (width - _width(cell))
            cells.append(cell + gap if name in left else gap + cell)
        print("  ".join(cells).rstrip())


def _as_printed(cell: str) -> str:
    """With its escapes, so that they count towards its width."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(cell).encode(encoding, "backslashreplace").decode(encoding)


def _width(text: str) -> int:
    """The terminal's cells that text fills: two for a wide character, none for an accent."""
    if text.isascii():
        return len(text)
    letters = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in letters)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A function that moves a bar to a fraction. The bar shows on a terminal, if work lasts."""
    done: float | None = None
    over = threading.Event()

    def move(fraction: float) -> None:
        nonlocal done
        done = fraction

    def show() -> None:
        if SECONDS_BEFORE_A_BAR and over.wait(SECONDS_BEFORE_A_BAR):
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task, last = bar.add_task(label, total=None), False
            while not last:
                last = over.wait(0.1)
                if done is not None:
                    bar.update(task, total=1, completed=done)

    drawer = threading.Thread(target=show, daemon=True)
    if sys.stderr.isatty():
        drawer.start()
    try:
        yield move
    finally:
        over.set()
        if drawer.is_alive():
            drawer.join()
