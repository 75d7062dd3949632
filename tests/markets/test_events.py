"""Jumps at known times, against an explicit scheme that convolves with their density."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxtree as jt
from tests.made_up_chains import black

VOL, RATE, YIELD = 0.2, 0.05, 0.01
TERMS = [(0.1, 0.08, 0.9, 0.4), (0.3, 0.05, 0.0, 0.5)]
EVENTS = jt.Events(*np.transpose(TERMS))
FLAT = jt.BlackScholes(100, VOL, RATE, YIELD, events=EVENTS)
LOCAL = jt.LocalVol(100, [0.2, 1], [50, 150], np.full((2, 2), VOL), RATE, YIELD, events=EVENTS)


def mixture(move, separation, up_prob):
    """The chances and the means of the logs at the two peaks, and their deviation."""
    chances, width = np.array([up_prob, 1 - up_prob]), move * (1 - separation**2) ** 0.5
    means = separation * move * np.array([1 - up_prob, -up_prob]) / (chances.prod()) ** 0.5
    return chances, means - np.log(chances @ np.exp(means)) - width**2 / 2, width


def european(strike, side, life, terms=TERMS):
    laws = [mixture(*shape) for time, *shape in terms if time <= life]
    variance, value = VOL**2 * life + sum(width**2 for *_, width in laws), 0
    for peaks in itertools.product((0, 1), repeat=len(laws)):
        each = [(c[peak], m[peak] + w**2 / 2) for (c, m, w), peak in zip(laws, peaks, strict=True)]
        forward = 100 * np.exp((RATE - YIELD) * life + sum(log for _, log in each))
        value += np.prod([p for p, _ in each]) * black(forward, strike, variance**0.5, side)
    return np.exp(-RATE * life) * value


def explicit_put(life, american, barrier):
    """Struck at 100. The spot and the barrier lie on nodes."""
    gap = np.log(100 / (barrier or 90)) / 60
    logs = gap * np.arange(-600, 601)
    gain, steps = np.maximum(100 - 100 * np.exp(logs), 0), 30 * round(life * VOL**2 / gap**2 / 10)
    out, dt = np.arange(1201) <= (540 if barrier else -1), life / steps
    spread, drift = VOL**2 * dt / gap**2 / 2, (RATE - YIELD - VOL**2 / 2) * dt / gap / 2
    jumps = {round(time / dt): shape for time, *shape in TERMS}
    values = gain
    for step in range(steps, 0, -1):
        if step in jumps:
            chances, means, width = mixture(*jumps[step])
            density = norm.pdf(logs[:, None], means, width) @ chances * gap
            landed = np.where(out, 0, values)
            landed[540] += out[540] * (american or step == steps) * gain[540] / 2
            values = np.correlate(np.pad(landed, 600, "edge"), density, "valid")
        values = np.where(out, american * gain, np.maximum(values, american * gain))
        ends = np.pad(values, 1, "edge")
        values = values + spread * np.diff(ends, 2) + drift * (ends[2:] - ends[:-2])
        values *= np.exp(-RATE * dt)
    return values[600]


@pytest.mark.parametrize(
    ("market", "method", "tolerance"),
    [(FLAT, None, 1e-11), (FLAT, jt.Grid(256, 96), 3e-5), (LOCAL, None, 8e-4)],
)
def test_europeans_before_on_and_after_an_event(market, method, tolerance):
    strikes, lives = np.array([90, 100, 110.0]), np.array([0.09, 0.1, 0.102, 0.5])
    option = jt.Option(jt.Vanilla(strikes, strikes > 95), lives[:, None])
    exact = [european(strikes, np.where(strikes > 95, 1, -1), life) for life in lives]
    assert_allclose(jt.price(option, market, method), exact, atol=tolerance)


def test_one_peak_adds_its_variance():
    market, option = (
        jt.BlackScholes(100, 0.3, events=jt.Events(0.02, 0.08)),
        jt.Option(jt.Call(105), 0.1),
    )
    exact = black(100, 105, (0.09 * 0.1 + 0.0064) ** 0.5, 1)
    assert jt.price(option, market) == pytest.approx(exact)
    assert jt.implied_vol(exact, option, market).vol == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("american", "barrier"), [(True, None), (False, 90), (True, 90)])
def test_americans_and_barriers_see_the_jump(american, barrier):
    barriers = [jt.Barrier("down-out", barrier)] if barrier else []
    exercise = jt.American() if american else jt.European()
    option, exact = (
        jt.Option(jt.Put(100), 0.6, exercise, barriers),
        explicit_put(0.6, american, barrier),
    )
    assert jt.price(option, FLAT) == pytest.approx(exact, abs=1e-3)
    if barrier:
        sampled = jt.estimate(option, FLAT, jt.MonteCarlo(2**16))
        assert sampled.price == pytest.approx(exact, abs=min(2 * float(sampled.error), 0.05))


@pytest.mark.slow
def test_a_path_grid_and_a_pair_grid_see_it():
    fixed_once = jt.Option(jt.Call(100, on=jt.Average([0.5])), 0.5)
    assert jt.price(fixed_once, FLAT) == pytest.approx(european(100, 1, 0.5), abs=3e-4)
    pair = jt.Correlated([jt.BlackScholes(50, 0.3, RATE), FLAT], 0.5)
    second = jt.Option(jt.Call(100, on=jt.Basket([0, 1])), 0.5)
    assert jt.price(second, pair, jt.PairGrid(96, 32)) == pytest.approx(
        european(100, 1, 0.5), abs=2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(("market", "method"), [(FLAT, None), (FLAT, jt.Grid()), (LOCAL, None)])
def test_derivatives_in_the_law(market, method):
    def bumped(column, by):
        return european(100, -1, 0.5, np.array(TERMS) + by * np.eye(8)[column].reshape(2, 4))

    exact = [(bumped(column, 1e-5) - bumped(column, -1e-5)) / 2e-5 for column in (1, 2, 3)]
    found = jax.grad(lambda m: jt.price(jt.Option(jt.Put(100), 0.5), m, method))(market).events
    slopes = found.moves[0], found.separation[0], found.up_prob[0]
    assert_allclose(slopes, exact, rtol=5e-4, atol=1e-3)


def test_they_map_and_batch_alike():
    def price(move):
        return jt.price(
            jt.Option(jt.Put(95), 0.2), jt.Black(100, VOL, events=jt.Events([0.1], move, 1))
        )

    moves = np.array([[0.0], [0.05], [0.3]])
    assert_allclose(jax.vmap(price)(moves), price(moves))
    assert price(moves)[0] == pytest.approx(black(100, 95, VOL * 0.2**0.5, -1))


@pytest.mark.parametrize("method", [jt.Binomial(100), jt.ExerciseBoundary(), jt.FullTree()])
def test_a_method_that_would_miss_them_refuses(method):
    with pytest.raises(ValueError, match="a market with events"):
        jt.price(jt.Option(jt.Put(100), 1, jt.American()), FLAT, method)


@pytest.mark.parametrize(
    ("terms", "message"),
    [((0.1, 8), "8% is 0.08"), ((0, 0.1), "event's time"), (([0.2, 0.1], 0.1), "must rise")],
)
def test_bad_events(terms, message):
    with pytest.raises(ValueError, match=message):
        jt.Events(*terms)
