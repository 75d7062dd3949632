import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_run_down_the_table_in_the_manual():
    page = (ROOT / "docs" / "architecture.md").read_text()
    table = page[page.index("## Layout") : page.index("## Conventions")]
    rows = [
        re.findall(r"`(\w+)`", line.split("|")[1]) for line in table.splitlines() if "| `" in line
    ]
    depth = {name: index for index, row in enumerate(rows) for name in row}
    for path in (ROOT / "jaxtree").rglob("[a-z]*.py"):
        own = path.relative_to(ROOT / "jaxtree").parts[0].removesuffix(".py")
        for other in set(re.findall(r"^from jaxtree\.(\w+)", path.read_text(), re.MULTILINE)) - {
            own
        }:
            assert depth[other] > depth[own], f"{path.name} imports {other}"
