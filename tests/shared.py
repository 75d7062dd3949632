"""Published prices and vendors' files, which are kept outside the repository."""

import json
import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("JAXTREE_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="reference and vendor data are not distributed; set JAXTREE_DATA"
)


def references(keep, name="reference.jsonl"):
    lines = (DATA / name).read_text().splitlines()
    return [case for case in map(json.loads, lines) if keep(case)]
