"""What each release offered, and what it stored, works in this one.

A release's folder has its public signatures, files that it wrote or read, and its results for those
and for the examples. The examples that it names must stay as they are.
"""

import inspect
import json
import operator
from collections import defaultdict
from pathlib import Path

import pytest

import jaxtree as jt

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
RELEASES = sorted(path.parent for path in HERE.glob("*/api.json"))
SLOW = ("pipeline.toml", "barrier.toml", "autocallable.toml", "on_surface.jsonl")


def results_by_file():
    """Each file is priced once, and held to the results of every release that had it."""
    found = defaultdict(list)
    for release in RELEASES:
        for name, results in json.loads((release / "prices.json").read_text()).items():
            found[release / name if (release / name).exists() else EXAMPLES / name].append(results)
    for path, results in found.items():
        marks = [pytest.mark.slow] if path.name in SLOW else []
        yield pytest.param(path, results, id=f"{path.parent.name}-{path.name}", marks=marks)


def tolerance(result):
    if "moment_error" in result:  # a subtree fitted from random starts
        return 0.03
    return 3e-3 if result["method"] == "monte-carlo" else 3e-4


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


@pytest.mark.parametrize(("path", "by_release"), list(results_by_file()))
def test_files_open_and_keep_their_prices(command, path, by_release):
    code, out, _ = command("price", path, "--json")
    assert code == 0
    for results in by_release:
        for new, old in zip(json.loads(out), results, strict=True):
            assert new.keys() >= old.keys() and (new["id"], new["status"]) == (old["id"], "ok")
            for key in old.keys() & {"price", "implied_vol"}:
                assert new[key] == pytest.approx(old[key], rel=tolerance(old))
