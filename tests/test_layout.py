import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxtree"
FILES = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}


def imported_by(path):
    """The package's own files, also those imported inside a function or for the type checker."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxtree."):
            module = node.module.removeprefix("jaxtree.")
            yield from {module, *(f"{module}.{alias.name}" for alias in node.names)} & FILES.keys()


IMPORTS = {name: set(imported_by(path)) for name, path in FILES.items()}


def test_imports_run_down_the_table_in_the_manual():
    page = (ROOT / "docs" / "architecture.md").read_text()
    table = page[page.index("## Layout") : page.index("## Conventions")]
    rows = [
        re.findall(r"`(\w+)`", line.split("|")[1]) for line in table.splitlines() if "| `" in line
    ]
    depth = {name: index for index, row in enumerate(rows) for name in row}
    assert {name.split(".")[0] for name in FILES if "." in name} == depth.keys()
    for name, imports in IMPORTS.items():
        own = name.split(".")[0]
        for other in {module.split(".")[0] for module in imports} - {own}:
            assert depth[other] > depth.get(own, -1), f"{name} imports {other}"


def test_no_files_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_no_two_classes_share_a_name():
    names = [n for p in FILES.values() for n in re.findall(r"^class _?(\w+)", p.read_text(), re.M)]
    assert not {name for name in names if names.count(name) > 1}


def test_the_top_of_the_package_stays_small():
    assert len({name.split(".")[0] for name in FILES} - {"__init__", "__main__"}) <= 12
