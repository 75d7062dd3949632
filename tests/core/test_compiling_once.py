"""What is compiled depends on the kinds of contract and market, and on nothing else."""

import contextlib

import jax
import numpy as np
import pytest

import jaxtree as jt
from jaxtree.methods.analytic.black import european
from tests.kaut_wallace import random_subtree

RNG = np.random.default_rng(0)
SUBTREE = random_subtree(0, 3, 1)


@contextlib.contextmanager
def no_new_program(monkeypatch):
    """Neither JAX nor the cache on disk is asked for anything."""
    events = []

    def listen(event, seconds, **details):
        if event.startswith("/jax/core/compile"):
            events.append((event, details))

    monkeypatch.setattr(
        "jaxtree.core.compilation.programs._Program._load", lambda p: events.append(p)
    )
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not events


def numbers(count, low, high):
    """A number that the options share, whole numbers, or one for each."""
    forms = [RNG.uniform(low, high), RNG.uniform(low, high, count)]
    return forms[RNG.integers(2)] if high < 10 else RNG.integers(low, high, count)


def times(count):
    return np.arange(1, count + 1) / 32


def vanilla(count, exercise):
    strikes = numbers(count, 80, 120)
    payoffs = jt.Call(strikes), jt.Put(strikes), jt.Vanilla(strikes, RNG.random(count) < 0.5)
    return jt.Option(payoffs[count % 3], numbers(count, 1, 2), exercise)


def flat(count, dividends=None):
    return jt.BlackScholes(100, numbers(count, 0.2, 0.5), numbers(count, 0, 0.05), 0, dividends)


KINDS = {
    "european": lambda n, dates: (vanilla(n, jt.European()), flat(n)),
    "digital": lambda n, dates: (
        jt.Option((jt.DigitalCall, jt.DigitalPut)[n % 2](numbers(n, 80, 120)), 1),
        flat(n),
    ),
    "american": lambda n, dates: (vanilla(n, jt.American()), flat(n)),
    "dividends": lambda n, dates: (
        vanilla(n, jt.American()),
        flat(n, jt.Dividends(times(dates), 0.5)),
    ),
    "bermudan on a curve": lambda n, dates: (
        vanilla(n, jt.Bermudan(times(dates))),
        jt.BlackScholes(100, jt.Curve(times(dates), 0.2 + times(dates))),
    ),
    "scenarios": lambda n, dates: (
        vanilla(n, jt.American()),
        jt.ScenarioMarket(100, SUBTREE, 4, numbers(n, 0, 0.05)),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_lengths_rights_dates_and_shared_numbers(kind, monkeypatch):
    jt.price(*KINDS[kind](3, 2))
    with no_new_program(monkeypatch):
        for count, dates in [(1, 1), (2, 9), (7, 16), (66, 3), (200, 5)]:
            assert np.isfinite(jt.price(*KINDS[kind](count, dates))).all()


@pytest.mark.parametrize("verb", [jt.estimate, jt.greeks, lambda *a: jt.implied_vol(15.0, *a)])
def test_every_verb(verb, monkeypatch):
    verb(*KINDS["european"](3, 0))
    with no_new_program(monkeypatch):
        verb(*KINDS["european"](5000, 0))


def test_the_verbs_share_one_trace_of_the_kernel(monkeypatch):
    traces = []
    jax.clear_caches()
    monkeypatch.setattr(
        "jaxtree.methods.analytic.closed_form.european", lambda *a: traces.append(1) or european(*a)
    )
    monkeypatch.setattr("jaxtree.core.compilation.programs.current_store", lambda: None)
    for verb in (jt.price, jt.estimate, jt.greeks):
        verb(*KINDS["european"](3, 0), tile=2)
    assert len(traces) == 1
