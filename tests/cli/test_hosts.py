"""Two real processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest

from tests.cli.test_deals import DEAL

PUTS = [
    {"right": "put", "spot": 100, "strike": strike, "maturity": 1, "vol": 0.2}
    for strike in (90, 100, 110)
]


TWO = {"kind": "min", "spot": [100, 95], "corr": 0.5}
GRIDS_AND_PATHS = [
    *(put | {"exercise": "american", "cash_dividends": [[0.5, 2]]} for put in PUTS[:2]),
    PUTS[0] | {"kind": "asian", "fixings": [0.5, 1]},
    PUTS[0] | TWO | {"method": "pair-grid", "steps": 8},
    PUTS[0] | TWO | {"method": "monte-carlo", "paths": 4096},
]


@pytest.fixture
def two_processes(tmp_path):
    started = []

    def start(records):
        path = tmp_path / "shared.jsonl"
        path.write_text("\n".join(map(json.dumps, records)))
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        command = [
            sys.executable,
            "-m",
            "jaxtree",
            "price",
            path,
            "--json",
            "--coordinator",
            address,
        ]
        for index in "01":
            flags, pipe = ["--processes", "2", "--process-index", index], subprocess.PIPE
            env = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
            started.append(
                subprocess.Popen(command + flags, stdout=pipe, stderr=pipe, text=True, env=env)
            )
        return started

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.slow
@pytest.mark.parametrize(
    "records",
    [
        [*PUTS, DEAL | {"method": "full-tree", "periods": 8}],
        pytest.param(GRIDS_AND_PATHS, marks=pytest.mark.sweep),
    ],
    ids=["trees", "grids and paths"],
)
def test_two_processes_give_the_prices_of_one(two_processes, price_deals, records):
    processes = two_processes(records)
    (first, log), (second, _) = (process.communicate(timeout=300) for process in processes)
    assert [process.returncode for process in processes] == [0, 0], log
    assert second == "" and "there are 2 devices" in log
    want = [result["price"] for result in price_deals(records)]
    assert [result["price"] for result in json.loads(first)] == pytest.approx(want, rel=1e-12)


@pytest.mark.slow
def test_sigterm_stops_a_process(two_processes):
    processes = two_processes([DEAL | {"method": "full-tree", "periods": 16}])
    assert any("has joined" in line for line in processes[1].stderr)
    processes[1].terminate()
    assert processes[1].wait(timeout=60) == -signal.SIGTERM


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.slow
def test_when_a_process_dies_the_other_ends_with_an_error(two_processes, victim):
    processes = two_processes([DEAL | {"method": "full-tree", "periods": 13}])
    for process in processes:
        assert any("has joined" in line for line in process.stderr)
    processes[victim].kill()
    out, _ = processes[1 - victim].communicate(timeout=200)
    assert processes[1 - victim].returncode != 0 and out == ""


def test_the_coordinator_binds_the_address_that_was_given(command, monkeypatch):
    def refuse(*_, coordinator_bind_address, **__):
        raise ValueError(f"would bind {coordinator_bind_address}")

    monkeypatch.setattr("jax.distributed.initialize", refuse)
    flags = "--coordinator", "desk.invalid:1234", "--processes", 2, "--process-index", 0
    assert "would bind desk.invalid:1234" in command("price", "book.csv", *flags)[2]
