"""What each release offered, and what it stored, works in this one.

A release's folder has its public signatures, files that it wrote or read, and its results for those
and for the examples. The examples that it names must stay as they are.
"""

import inspect
import json
import operator
from pathlib import Path

import pytest

import jaxtree as jt

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/api.json"))
RESULTS = [
    pytest.param(
        release, name, results, id=f"{release.name}-{name}", marks=[pytest.mark.slow] * slow
    )
    for release in RELEASES
    for name, results in json.loads((release / "prices.json").read_text()).items()
    for slow in [name in ("pipeline.toml", "barrier.toml")]
]


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_call_still_binds(release):
    for name, old in json.loads((release / "api.json").read_text()).items():
        public = operator.attrgetter(name)(jt)
        if old is None:
            continue
        signature = inspect.signature(public)
        names = [*old["positional"], *old["keywords"]]
        bound = signature.bind(*old["positional"], **{key: key for key in old["keywords"]})
        assert list(bound.arguments)[: len(old["positional"])] == old["positional"], name
        signature.bind(**{key: key for key in names})
        signature.bind(**{key: key for key in old["required"]})


@pytest.mark.parametrize(("release", "name", "results"), RESULTS)
def test_files_open_and_keep_their_prices(command, release, name, results):
    path = release / name if (release / name).exists() else HERE.parents[1] / "examples" / name
    code, out, _ = command("price", path, "--json")
    assert code == 0
    for new, old in zip(json.loads(out), results, strict=True):
        assert new.keys() >= old.keys() and (new["id"], new["status"]) == (old["id"], "ok")
        fitted_from_random_starts = "moment_error" in old
        tolerance = 0.03 if fitted_from_random_starts else 3e-4
        for key in old.keys() & {"price", "implied_vol"}:
            assert new[key] == pytest.approx(old[key], rel=tolerance)
