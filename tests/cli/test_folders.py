"""`jaxtree imply --all` on a folder."""

import json

import pandas as pd
import pytest

import jaxtree as jt
from tests.made_up_chains import before_an_event, shifted_lognormal

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(tmp_path):
    (chains := tmp_path / "chains").mkdir()
    plain, jumpy = shifted_lognormal().assign(style="european"), before_an_event(0.08)
    for right, part in plain.assign(root="AAA").groupby("type"):
        part.to_csv(chains / f"{right}s.csv", index=False)
    both = [plain.assign(root="BBB"), jumpy.assign(root="CCC", style="european")]
    pd.concat(both).to_csv(chains / "two.csv", index=False)
    plain.to_csv(chains / "no root.csv", index=False)
    plain.assign(date="2031-01-06").to_csv(chains / "expired.csv", index=False)
    (chains / "broken.csv").write_text("a,b\n1,2\n")
    (chains / "notes.md").write_text("no chain")
    return chains


def test_each_underlying_is_saved_and_a_bad_file_stops_no_other(command, folder):
    for _ in range(2):  # what the first run saved is no chain
        code, out, _ = command("imply", "--all", folder, "--save", folder, "--json")
        lines = {line["underlying"]: line for line in json.loads(out)}
        assert code == 1
        assert list(lines) == ["AAA", "BBB", "broken.csv", "CCC", "expired", "no_root"]
    assert (
        "no bid and ask" in lines["broken.csv"]["error"] and "--date" in lines["expired"]["error"]
    )
    alone = jt.fit_surface(jt.read_chain(folder / "no root.csv"))
    for name in ("AAA", "BBB", "no_root"):
        saved = jt.load_surface(folder / f"{name}.json")
        assert saved.report.model == pytest.approx(alone.report.model, rel=1e-9)


def test_a_line_for_each(command, folder):
    _, out, err = command("imply", "--all", folder, "--rate", "0.5")
    lines = out.splitlines()
    assert len(lines) == 7 and "saved nothing" in err
    assert lines[1].startswith("AAA") and "the fit is poor" in lines[1] and "failed: " in lines[3]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "needs --all"),
        (("--all", "--spot", 9), "one underlying"),
        (("--all", "--save", "a.json"), "name a folder"),
    ],
)
def test_what_a_folder_cannot_take(command, folder, flags, message):
    code, _, err = command("imply", folder, *flags)
    assert code == 2 and message in err


def test_an_event_from_the_shell(command, folder):
    _, out, _ = command(
        "imply", "--all", folder / "two.csv", "--root", "CCC", "--event", "2026-01-15"
    )
    assert "ex_event_vol" in out and "8.0" in next(r for r in out.splitlines() if "2026-01-15" in r)
