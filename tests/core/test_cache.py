import hashlib
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxtree as jt
from jaxtree.core import devices
from jaxtree.core.compilation import keys, programs
from jaxtree.core.compilation.programs import program
from jaxtree.core.compilation.store import Store

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs owners and modes")
OPTION, MARKET = jt.Option(jt.Call(100), 1), jt.BlackScholes(100, 0.2)


@pytest.fixture
def cache(tmp_path):
    yield jt.enable_cache(tmp_path / "cache") / "programs"
    jt.enable_cache()


def fresh_run(job):
    """As a new process would: the result, and what had to be traced."""
    traced = []

    def listen(event, seconds, **details):
        if event.endswith("trace_duration"):
            traced.append(details)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        return float(job()), bool(traced)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[99:][::-1]]
)
def test_a_later_run_traces_nothing_and_a_damaged_entry_is_mended(cache, damage):
    def job():
        return jt.price(OPTION, MARKET)

    assert fresh_run(job) == (pytest.approx(7.965567455), True)
    assert fresh_run(job) == (pytest.approx(7.965567455), False)
    for entry in cache.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert [fresh_run(job) for _ in range(2)] == [
        (pytest.approx(7.965567455), t) for t in (True, False)
    ]


def test_what_jax_compiles_is_kept_and_mended_too(cache):
    def job():
        return jax.jit(lambda x: x * 3 + 1)(np.float64(2))

    fresh_run(job)
    (entry,) = cache.iterdir()
    entry.write_bytes(b"damaged")
    assert fresh_run(job)[0] == 7 and len(entry.read_bytes()) > 100


def test_a_program_whose_machine_code_was_evicted_is_compiled_again(cache):
    def job():
        return jt.price(OPTION, MARKET)

    fresh_run(job)
    max(cache.iterdir(), key=lambda entry: entry.stat().st_size).unlink()
    assert [fresh_run(job) for _ in range(2)] == [
        (pytest.approx(7.965567455), traced) for traced in (True, False)
    ]


def test_a_users_own_code_is_compiled_again_only_if_it_lowers_differently(cache):
    def price(factor, of=lambda price: price):
        option = jt.Option(lambda prices: factor * of(prices[0]), 1)
        return fresh_run(lambda: jt.price(option, MARKET, jt.Binomial(4)))[0]

    assert price(2) == pytest.approx(200)
    entries = set(cache.iterdir())
    assert price(3) == pytest.approx(300) and set(cache.iterdir()) == entries
    assert price(3, abs) == pytest.approx(300) and set(cache.iterdir()) > entries


def test_programs_that_share_machine_code_keep_their_own_arguments_and_results(cache):
    def double(pick, wrap):
        run = program(lambda *pair: wrap(2 * pair[pick]))
        return jax.tree.map(float, run(np.array(1.0), np.array(5.0)))

    assert double(0, lambda x: [x]) == [2]
    assert double(1, lambda x: {"twice": x}) == {"twice": 10}
    assert len(list(cache.iterdir())) == 1


EDITED = """
import numpy as np
from jaxtree.core.compilation.programs import program

@program
def run(a, b):
    return {result}
"""
AFTER_AN_EDIT = """
import json, sys, jax, jaxtree as jt, numpy as np
from jaxtree.edited import run
jt.enable_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
price = jt.price(jt.Option(jt.Call(100), 1), jt.BlackScholes(100, 0.2))
result = jax.tree.map(float, run(np.array(1.0), np.array(5.0)))
print(json.dumps([float(price), result, events.count("cache_hits"), events.count("cache_misses")]))
"""


@pytest.mark.slow
def test_an_edit_of_the_package_compiles_only_what_it_changed(tmp_path):
    package = tmp_path / "jaxtree"
    shutil.copytree(Path(jt.__file__).parent, package)

    def run(result):
        """`result`, and how many programs were traced and then found, or compiled."""
        (package / "edited.py").write_text(EDITED.format(result=result))
        command = [sys.executable, "-B", "-c", AFTER_AN_EDIT, tmp_path / "cache"]
        price, *rest = json.loads(subprocess.check_output(command, cwd=tmp_path))
        assert price == pytest.approx(7.965567455)
        return rest

    def size():
        return sum(entry.stat().st_size for entry in (tmp_path / "cache" / "programs").iterdir())

    assert run("[2 * a]") == [[2], 0, 2]
    before = size()
    for source in package.rglob("*.py"):
        source.write_text("# Every line moves.\n" + source.read_text())
    assert run("{'twice': 2 * b}") == [{"twice": 10}, 2, 0]
    assert size() < 1.5 * before
    assert run("{'twice': 2 * b}") == [{"twice": 10}, 0, 0]
    assert run("{'twice': 3 * b}") == [{"twice": 15}, 1, 1]


def test_a_users_own_code_is_never_served_from_a_key(cache):
    class Doubled(jt.Call):
        def amount(self, prices):
            return 2 * super().amount(prices)

    for value in (Doubled(100), jt.Option(lambda s: s[0], 1), lambda: None):
        with pytest.raises(keys.ForeignCodeError):
            keys.describe(
                jax.eval_shape(lambda v=value: v) if isinstance(value, jt.Call) else value
            )


def test_the_key_covers_the_source_the_libraries_and_the_processor(monkeypatch, tmp_path):
    seen, machine = {keys.installation()}, keys.machine()
    monkeypatch.setattr(keys, "_processor", lambda: ["another"])
    assert keys.machine() != machine
    seen.add(keys.installation())
    monkeypatch.setattr(keys.importlib.metadata, "version", lambda name: "0")
    seen.add(keys.installation())
    monkeypatch.setattr(keys, "_PACKAGE", tmp_path)
    for text in ("a = 1", "a = 2"):
        (tmp_path / "a.py").write_text(text)
        seen.add(keys.installation())
    assert len(seen) == 5
    Store(tmp_path, "one", 999).put("key", b"code")
    assert [Store(tmp_path, salt, 999).get("key") for salt in ("one", "two")] == [b"code", None]


@posix
def test_a_folder_or_an_entry_that_others_can_write_is_not_used(cache, tmp_path):
    assert cache.stat().st_mode & 0o777 == 0o700
    store = Store(cache, "", 999)
    store.put("key", b"code")
    next(cache.iterdir()).chmod(0o666)
    assert store.get("key") is None
    (shared := tmp_path / "shared").mkdir()
    shared.chmod(0o777)
    with pytest.warns(UserWarning, match="not yours alone"):
        assert jt.enable_cache(shared) is None
    fresh_run(lambda: jt.price(OPTION, MARKET))
    assert not list(shared.iterdir())


def test_the_limit_drops_what_was_used_longest_ago(tmp_path):
    store = Store(tmp_path, "", 400)
    for age, key in enumerate("abc"):
        store.put(key, bytes(100))
        os.utime(store._path(key), (age, age))
    store.get("a")
    store.put("d", bytes(100))
    store.put("too large", bytes(500))
    assert [key for key in "abcd" if store.get(key)] == ["a", "c", "d"]
    with pytest.raises(ValueError, match="megabytes is -1"):
        jt.enable_cache(tmp_path, megabytes=-1)


def test_the_limit_counts_what_other_processes_write(tmp_path):
    stores = [Store(tmp_path, salt, 50_000) for salt in "ab"]
    for key in range(300):
        stores[key % 2].put(str(key), bytes(200))
    assert sum(entry.stat().st_size for entry in tmp_path.iterdir()) <= 50_000 * 1.02


@posix
def test_the_cache_removes_only_what_it_wrote(cache):
    store = Store(cache, "", 200)
    store.put("key", bytes(100))
    entry = store._path("key")
    (cache / "folder").mkdir()
    names = ["thesis.py", "tmp1a2b3c4d", "a" * 64, "jit_f-cache", "notes.jaxtree"]
    names += [f"{entry.name}.bak", f"folder/{entry.name}"]
    for name in names:
        (cache / name).write_bytes(entry.read_bytes())
    store._path("link").symlink_to(cache / "thesis.py")
    theirs = set(cache.rglob("*")) - {entry}
    store.trim()
    assert store.get("key")  # their files take none of its room

    (cache / f"{entry.stem}.draft-1a2b_c.jaxtree").write_bytes(b"abandoned")
    of_an_earlier_release = cache / ("b" * 64)
    of_an_earlier_release.write_bytes(hashlib.sha256(b"b" * 64 + b"code").digest() + b"code")
    of_an_earlier_release.chmod(0o600)
    jt.enable_cache(cache.parent, megabytes=0)
    assert set(cache.rglob("*")) == theirs
    assert jax.config.jax_compilation_cache_dir != str(cache)  # JAX evicts any "*-cache" in its own


def test_readers_never_see_a_part_of_an_entry(tmp_path):
    store, contents = Store(tmp_path, "", 10**8), [bytes([n]) * 10**5 for n in range(4)]

    def churn(content):
        return {store.put("key", content) or store.get("key") for _ in range(20)}

    with ThreadPoolExecutor(4) as pool:
        assert set().union(*pool.map(churn, contents)) <= set(contents)


@pytest.mark.slow
def test_processes_at_once_and_a_later_one_that_calls_lapack(tmp_path):
    script = """
import sys, jax, jaxtree as jt
jt.enable_cache(sys.argv[1])
market = jt.MultiBlackScholes([100, 90], [0.2, 0.3], 0.5)
jax.monitoring.register_event_duration_secs_listener(lambda *a, **k: print("compiling"))
print(jt.price(jt.Option(jt.Call(100, jt.Max()), 1), market, jt.Lattice(8)))
"""

    def run(_):
        return subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True).split()

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    assert "compiling" in first + second and run(0) == first[-1:] == second[-1:]


def test_a_plain_call_runs_on_the_default_device_also_from_the_disk():
    for device in (jax.devices()[2], jax.devices()[2], "cpu", "cpu"):
        programs._program_for.cache_clear()
        with jax.default_device(device):
            found = jt.price(jt.Option(jt.Call(100), 1), jt.BlackScholes(100, 0.2, 0.05))
            assert found.devices() == {devices.default_device()}
        assert found == pytest.approx(10.450584)
