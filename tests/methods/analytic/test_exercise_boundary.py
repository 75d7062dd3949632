import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks import boxes
from tests import quantlib
from tests.shared import DATA, needs_data

COUNT = 400
RNG = np.random.default_rng(0)
MATURITY, VOL = (np.exp(RNG.uniform(*np.log(ends), COUNT)) for ends in [(1 / 365, 30), (0.01, 2)])
RATE, YIELD = (RNG.uniform(-0.04, 0.15, COUNT) * RNG.choice([0, 1, 1, 1], COUNT) for _ in range(2))
YIELD = np.where(RNG.random(COUNT) < 0.1, RATE, YIELD)
SPOT = 100 * np.exp(
    RNG.normal(size=COUNT) * np.clip(VOL * MATURITY**0.5, 0.02, 1) * RNG.choice([0, 1, 2], COUNT)
)
IS_CALL = RNG.random(COUNT) < 0.5
SCALE = np.maximum(SPOT, 100)


def sweep(spot=SPOT):
    return jt.Option(jt.Vanilla(100.0, IS_CALL), MATURITY, jt.American()), jt.BlackScholes(
        spot, VOL, RATE, YIELD
    )


@pytest.fixture(scope="module")
def fine_tree():
    jax.config.update("jax_disable_most_optimizations", False)
    return np.asarray(jt.price(*sweep(), jt.Binomial(16384, "kyng", smooth=True, extrapolate=True)))


@pytest.mark.slow
def test_a_wide_sweep_against_fine_trees(fine_tree):
    assert isinstance(jt.default_method(*sweep()), jt.ExerciseBoundary)
    errors = abs(jt.price(*sweep()) - fine_tree) / SCALE
    assert errors.max() < 2e-5 and np.quantile(errors, 0.9) < 2e-7


@pytest.mark.slow
def test_the_sweep_in_float32(fine_tree, float32):
    got = jt.price(*sweep())
    assert got.dtype == np.float32 and (abs(got - fine_tree) / SCALE).max() < 2e-5


@pytest.mark.slow
def test_the_wide_box_and_its_steep_boundaries_against_quantlib():
    x = boxes.draw("wide", 2000, seed=1)
    ((steep, _),) = jt.ExerciseBoundary().exceptions(*boxes.puts(x))
    chosen = np.concatenate([np.flatnonzero(steep)[:40], np.flatnonzero(~steep)[:40]])
    x = {name: own[chosen] for name, own in x.items()}

    def true(vol):
        """QuantLib takes whole days, so the life is scaled to a year."""
        life = x["maturity"]
        markets = zip(
            x["spot"], vol * life**0.5, x["rate"] * life, x["div_yield"] * life, strict=True
        )
        return np.array([quantlib.precise_american(False, 100, 1, *market) for market in markets])

    found = jt.greeks(*boxes.puts(x))
    assert len(chosen) == 80
    assert_allclose(found.price, true(x["vol"]), rtol=0, atol=1e-4)
    vega = (true(1.002 * x["vol"]) - true(0.998 * x["vol"])) / (0.004 * x["vol"])
    assert_allclose(found.vega, vega, rtol=1e-3, atol=5e-3)


@pytest.mark.slow
def test_gradients_are_finite_everywhere():
    option, market = sweep()
    market = jt.BlackScholes(SPOT, np.where(np.arange(COUNT) % 9, VOL, 0), RATE, YIELD)
    option = jt.Option(option.payoff, np.where(np.arange(COUNT) % 11, MATURITY, 0), jt.American())
    slopes = jax.grad(lambda values: jt.price(*values).sum())((option, market))
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (jt.ExerciseBoundary.fast(), 5e-4),
        (jt.ExerciseBoundary(), 2e-5),
        (jt.ExerciseBoundary.precise(), 1e-6),
    ],
)
def test_the_settings_against_quantlib(method, tolerance):
    rows = [
        (100, 0.25, 0.05, 0.05),
        (90, 0.2, 0.08, 0),
        (110, 0.5, 0.01, 0.04),
        (70, 0.4, 0.04, 0.02),
    ]
    want = [quantlib.precise_american(False, 100, 1, *row) for row in rows]
    got = jt.price(
        jt.Option(jt.Put(100), 1, jt.American()), jt.BlackScholes(*np.array(rows).T), method
    )
    assert_allclose(got, want, rtol=0, atol=tolerance)


def test_the_boundary_is_where_the_time_value_ends():
    option, market = (
        jt.Option(jt.Vanilla(100, [False, True]), 2, jt.American()),
        jt.BlackScholes(100, 0.3, 0.06, 0.04),
    )
    put, call = np.asarray(jt.exercise_boundary(option, market, [0, 1, 2]))
    assert_allclose([put[2], call[2]], [100, 150])
    for is_call, level, inwards in ((False, put[1], -1), (True, call[1], 1)):
        inside, outside = (
            quantlib.precise_american(is_call, 100, 1, s, 0.3, 0.06, 0.04) - abs(s - 100)
            for s in level * (1 + inwards * np.array([2e-3, -2e-3]))
        )
        assert abs(inside) < 5e-6 < 2e-5 < outside < 1e-3


def test_two_boundaries_need_a_fallback():
    with pytest.raises(ValueError, match="two boundaries"):
        jt.price(
            jt.Option(jt.Put(100), 1, jt.American()),
            jt.BlackScholes(80, 0.2, -0.005, -0.01),
            jt.ExerciseBoundary(),
        )


@pytest.mark.slow
def test_only_those_who_need_the_fallback_run_it():
    runs = []

    class Counting(jt.Binomial):
        def value(self, option, market, runner):
            jax.debug.callback(lambda rate: runs.append(float(rate[0])), market.rate)
            return super().value(option, market, runner)

    def value(rate):
        option, method = (
            jt.Option(jt.Put(100), 1, jt.American()),
            jt.ExerciseBoundary(fallback=Counting(8)),
        )
        return jt.price(option, jt.BlackScholes(80, 0.2, rate, -0.02), method)

    jax.block_until_ready(
        [jax.jit(value)(np.array([0.03, -0.01, 0.05])), jax.vmap(value)(np.array([0.03, 0.04]))]
    )
    jax.effects_barrier()
    assert runs == [-0.01]


@needs_data
def test_the_volatilities_of_a_whole_american_chain():
    chain = jt.read_chain(DATA / "chains" / "optionsdx_aapl_2016-01-04.csv")
    option = jt.Option(jt.Vanilla(chain.strike, chain.is_call), chain.maturity, jt.American())
    found = jt.implied_vol(chain.mid, option, jt.BlackScholes(chain.spot, 0, 0.005, 0.02))
    solved = found.status == jt.Status.SOLVED
    assert solved.mean() > 0.9 and 0.2 < np.nanmedian(found.vol) < 0.4
    repriced = jt.price(option, jt.BlackScholes(chain.spot, np.nan_to_num(found.vol), 0.005, 0.02))
    assert_allclose(repriced[solved], chain.mid[solved], atol=1e-7)
    assert (
        repriced[found.status == jt.Status.TOO_LOW] > chain.mid[found.status == jt.Status.TOO_LOW]
    ).all()
