"""Run the Python of the manual, and hold what it prints against what the manual shows.

python tools/cells.py [--write] PAGE    its blocks of code, in order, as the cells of a notebook
python tools/cells.py                   the examples in the docstrings

A cell's output is in the `text` block that follows it, and its figure in the picture that follows.
With `--write`, those are replaced.
"""

import argparse
import ast
import contextlib
import doctest
import importlib
import io
import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxtree as jt

CELL = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?=(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?)",
    re.DOTALL,
)
NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d*)?(?:e[-+]?\d+)?)")


def agree(shown, printed):
    """But for spacing, and for what float32 and another compiler do to the last digits."""

    def same(first, second):
        decimals = len(first.partition(".")[2])
        last_digit = 1.5 * 10.0**-decimals if decimals and "e" not in first else 0
        numbers = (float(text.replace(",", "")) for text in (first, second))
        return math.isclose(*numbers, rel_tol=1e-3, abs_tol=last_digit)

    first, second = NUMBER.split(shown), NUMBER.split(printed)
    words = ["".join("#".join(parts[::2]).split()) for parts in (first, second)]
    return words[0] == words[1] and all(map(same, first[1::2], second[1::2]))


def run_cell(code, names):
    """What it prints, and the figure that it ends with, if any."""
    body = ast.parse(code).body
    last = body.pop().value if isinstance(body[-1], ast.Expr) else ast.parse("None").body[0].value
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(compile(ast.Module(body, []), "<cell>", "exec"), names)
        value = eval(compile(ast.Expression(last), "<cell>", "eval"), names)
        figure = value if hasattr(value, "savefig") else None
        if value is not None and figure is None:
            print(repr(value))
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines()), figure


def run_page(page, write):
    names = {"__name__": "__main__"}

    def with_output(cell):
        printed, figure = run_cell(cell["code"], names)
        if figure is not None:
            figure.savefig(page.parent / cell["picture"] if write else io.BytesIO(), dpi=100)
        if cell["output"] is None:
            return cell[0]
        assert write or agree(cell["output"], printed), f"{cell[0]}but it prints\n{printed}"
        return f"```python\n{cell['code']}```\n\n```text\n{printed}```\n"

    text = CELL.sub(with_output, page.read_text())
    if write:
        page.write_text(text)


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return agree(want, got)


def run_docstrings():
    np.set_printoptions(precision=3, suppress=True)
    package, runner = Path(jt.__file__).parent, doctest.DocTestRunner(Checker())
    for path in sorted(package.rglob("*.py")):
        if ">>>" in path.read_text():
            module = importlib.import_module(".".join(path.relative_to(package.parent).parts)[:-3])
            names = {"jt": jt, "np": np, "jax": jax, "jnp": jnp}
            for examples in doctest.DocTestFinder().find(module, globs=names):
                runner.run(examples)
    assert runner.tries and not runner.failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("page", nargs="?", type=Path)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    jt.enable_cache()
    run_page(arguments.page, arguments.write) if arguments.page else run_docstrings()
