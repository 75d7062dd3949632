"""Small files that stand for vast ones, and others that once crashed: each gets one line."""

import json
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import pytest

import jaxtree as jt
from jaxtree.core import containers, devices
from jaxtree.core.threads import Turns

FAULTS = Path(__file__).parent / "faults"
PUT = {"right": "put", "spot": 100, "strike": 100, "maturity": 1, "vol": 0.2}
CAPPED = """
import resource, sys
from jaxtree.cli.main import main
import jaxtree.cli.price, jaxtree.io.deals.book_columns
# Threads reserve much that they never use.
resource.setrlimit(resource.RLIMIT_DATA, (6 * 2**30,) * 2)
codes = [main(["price", path]) for path in sys.argv[1:]]
status = open("/proc/self/status").read()
print(*codes, status.partition("VmHWM:")[2].split()[0])
"""


def workbook_with(rows, path):
    with (
        zipfile.ZipFile(FAULTS / "book_merged_cells.xlsx") as old,
        zipfile.ZipFile(path, "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"</sheetData>", f"{rows}</sheetData>".encode())
            )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_large_files_under_a_cap_on_memory(tmp_path):
    tree = 'right="call"\nspot=100\nstrike=100\nmaturity=1\nreturns=[-0.01,0.01]\nprobs=[0.5,0.5]'
    texts = {
        "periods.toml": f"{tree}\nperiods=2000000000",
        "key.toml": "a." * 30_000 + "a=1",
        "ragged.csv": ",".join([*PUT, *(f"c{i}" for i in range(1990))]) + "\n1" * 300_000,
        "assets.json": json.dumps(PUT | {"kind": "max", "spot": [1] * 50_000, "corr": 0}),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    far = "".join(
        f'<row r="{n}"><c r="A{n}"><v>1</v></c><c r="XFD{n}"/></row>' for n in range(4, 30_000)
    )
    workbook_with(far, tmp_path / "column.xlsx")
    workbook_with('<row r="2000000000"/>', tmp_path / "row.xlsx")
    command = [sys.executable, "-c", CAPPED, *texts, "column.xlsx", "row.xlsx"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    *codes, kilobytes = map(int, done.stdout.splitlines()[-1].split())
    assert codes == [2, 2, 2, 2, 1, 0] and kilobytes < 10**6, done.stderr[-2000:]


def test_what_once_gave_a_traceback(command, tmp_path):
    deep, loop = "[" * 900 + "]" * 900, tmp_path / "loop.csv"
    loop.symlink_to(loop)
    files = {
        "tree.json": "[" * 100_000,
        "on_tree.json": json.dumps({"right": "put", "strike": 1, "tree": "tree.json"}),
        "id.json": json.dumps(PUT)[:-1] + f', "id": {deep}}}',
        "zoned.toml": 'id = 2026-01-05T10:00:00Z\nright = "put"\n'
        "spot = 1\nstrike = 1\nmaturity = 1\nvol = 1",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for arguments in [
        (FAULTS / "book_chart_sheet.xlsx", "--sheet", "Chart1"),
        (tmp_path / "on_tree.json",),
        (tmp_path / "id.json", "--json"),
        (tmp_path / "zoned.toml", "-o", loop),
        (loop,),
    ]:
        code, _, err = command("price", *arguments)
        assert (code, err.count("\n")) == (2, 1), arguments
    assert command("price", tmp_path / "zoned.toml", "-o", tmp_path / "out.xlsx")[0] == 0


def test_the_guard_counts_a_containers_limit_and_the_copies_that_greeks_keep(monkeypatch, tmp_path):
    (tmp_path / "job").mkdir()
    (tmp_path / "job" / "memory.max").write_text("100000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(containers, "_GROUPS", tmp_path)
    monkeypatch.setattr(containers, "_MEMBERSHIP", tmp_path / "membership")
    option = jt.Option(jt.Put(100, jt.Min()), 1, jt.American())
    inputs = option, jt.MultiBlackScholes([100] * 3, 0.2, 0), jt.Lattice(200)
    devices.host_memory.cache_clear()
    try:
        assert inputs[2].size(*inputs[:2]).memory < devices.device_memory() == 10**8
        with pytest.raises(jt.TooLargeError, match="Greeks keep several copies"):
            jt.greeks(*inputs)
    finally:
        devices.host_memory.cache_clear()


def test_a_program_whose_devices_meet_waits_for_the_others_to_end():
    turns, order = Turns(), []

    def alone():
        with turns.taken(alone=True):
            order.append("alone")

    with turns.taken(alone=False), turns.taken(alone=False):
        (waiting := threading.Thread(target=alone)).start()
        waiting.join(0.05)
        order.append("shared")
    waiting.join()
    assert order == ["shared", "alone"]
