import os
import subprocess
import sys
import threading

import jax
import pandas as pd
import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl

import jaxtree as jt
from jaxtree.core import containers, threads
from jaxtree.core.devices import Target, shaped_for, target
from jaxtree.core.threads import one_blas_thread
from jaxtree.portfolio.books.workers import Workers


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/pod/job", {"pod/cpu.max": "200000 50000", "pod/job/cpu.max": "max 100000"}, 4),
        ("1:cpu:/", version_1("cpu", "-1"), 64),
        ("2:cpu,cpuacct:/docker/unseen", version_1("cpu,cpuacct", "200000"), 2),
        ("2:cpuacct,cpu:/a/b", version_1("cpu/a", "500000") | version_1("cpu/a/b", "800000"), 5),
        ("3:memory:/other\n1:cpu:/", version_1("cpu/other", "100000"), 64),
        ("nonsense", {"cpu.max": ""}, 64),
    ],
)
def test_a_containers_quota_counts_as_its_cores(membership, files, cores, monkeypatch, tmp_path):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(containers, "_GROUPS", tmp_path)
    monkeypatch.setattr(containers, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "_cores_of_quotas", threads._cores_of_quotas.__wrapped__)
    assert threads.cores() == cores


def settings(_=None):
    names = "default_device", "default_matmul_precision", "debug_infs", "debug_nans"
    return threading.current_thread(), target(), *(jax.config.values[f"jax_{n}"] for n in names)


def test_worker_threads_take_the_callers_settings_and_then_drop_them():
    usual, device, small = settings()[1:], jax.devices()[1], Target(False, 10**9)
    with Workers(1) as workers:
        with (
            jax.default_device(device),
            jax.default_matmul_precision("bfloat16"),
            jax.debug_infs(True),
            jax.debug_nans(True),
            shaped_for(small),
            threads.side_by_side(settings, range(2), 2) as found,
        ):
            for thread, *own in [*found, workers.submit(settings).result()]:
                assert thread is not threading.current_thread()
                assert own == [small, device, "bfloat16", True, True]
        assert workers.submit(settings).result()[1:] == usual


@pytest.mark.parametrize(
    "lint",
    [
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.transfer_guard("disallow"),
    ],
)
def test_a_book_is_priced_whatever_the_caller_forbids_its_own_code(lint):
    terms = {"strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "rate": 0.05}
    book = pd.DataFrame({"type": ["call", "put"], "exercise": ["european", "american"], **terms})
    with lint():
        assert list(jt.price_book(book).price) == pytest.approx([10.450584, 6.09037], abs=1e-5)


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {library["num_threads"] for library in found if library["user_api"] == "blas"}


needs_blas = pytest.mark.skipif(not blas_threads(), reason="this BLAS has no threads to set")


@needs_blas
def test_the_users_blas_threads_return_after_fits_that_nest_overlap_and_fail():
    entered, leave = threading.Event(), threading.Event()

    @one_blas_thread
    def fit():
        entered.set()
        leave.wait()

    with threadpoolctl.threadpool_limits(3, "blas"):
        other = threading.Thread(target=fit, daemon=True)
        with pytest.raises(ZeroDivisionError), one_blas_thread:
            with one_blas_thread:
                other.start()
                entered.wait()
            assert blas_threads() == {1}
            raise ZeroDivisionError
        leave.set()
        other.join()
        assert blas_threads() == {3}


@needs_blas
@pytest.mark.slow
def test_the_lapack_that_jax_loads_later_is_limited_too():
    script = """
import jax.numpy as jnp, threadpoolctl
from jaxtree.core.threads import one_blas_thread
with one_blas_thread:
    jnp.linalg.cholesky(jnp.eye(2))
    print(max(i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1\n"
