"""An accelerator's programs: their results on the CPU, and their shape when lowered for CUDA."""

import collections
import re
import types

import jax
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import jaxtree as jt
from benchmarks import default_cases, launches, precision
from jaxtree.core import devices
from jaxtree.core.devices import Target, shaped_for
from jaxtree.pricing import plain
from jaxtree.pricing.defaults import DEFAULTS
from tests.kaut_wallace import random_subtree
from tests.marks import swept

STRIKES, LIVES = np.array([90.0, 100, 115]), np.array([0.3, 1.0, 2.0])
"""The lives differ, so that the options of a tile finish at different times."""


def put(on=None, exercise=None, **terms):
    return jt.Option(jt.Put(STRIKES, on), LIVES, exercise or jt.European(), **terms)


DATES = LIVES[:, None] * [0.1, 0.15, 0.6, 1]
AMERICAN, BERMUDAN = jt.American(), jt.Bermudan(DATES)
ONE = jt.BlackScholes(100, [0.2, 0.5, 0.3], 0.05, dividends=jt.Dividends([0.2, 0.9], [2, 3]))
FLAT, SMILE = jt.BlackScholes(100, 0.3, 0.05, 0.01), default_cases.smile()
TWO, PAIR = (
    jt.MultiBlackScholes([100, 95], [0.3, 0.2], 0.4, 0.05),
    jt.Correlated([SMILE, FLAT], 0.3),
)
TREE = jt.ScenarioMarket(100, random_subtree(0, 3, 1), 6, 0.05)
NOTE = jt.Autocallable(DATES, coupon=0.03, protection_level=0.8)
KNOCK_IN = jt.Barrier("down-in", 85)
CASES = {
    "grid": (put(None, AMERICAN), ONE, jt.Grid(32, 24)),
    "two boundaries": (
        put(None, AMERICAN),
        jt.BlackScholes(80, 0.1, -0.01, -0.04),
        jt.Grid(256, 8),
    ),
    "events": (put(None, AMERICAN), default_cases.before_earnings(0.3), jt.Grid(32, 12)),
    "knock-in": (put(None, AMERICAN, barriers=KNOCK_IN), ONE, jt.Grid(32, 12)),
    "note": (NOTE, SMILE, jt.Grid(32, 12)),
    "implied tree": (put(), SMILE, jt.ImpliedTree()),
    "fourier": (put(), default_cases.heston(0.3), jt.Fourier()),
    "heston grid": (put(None, AMERICAN), default_cases.heston(0.3), jt.HestonGrid(32, 8, 8)),
    "asian grid": (put(jt.Average(DATES)), FLAT, jt.AsianGrid(32, 8)),
    "continuous average": (put(jt.Average(), AMERICAN), ONE, jt.PathGrid(32, 12)),
    "average under a drift": (
        put(jt.Average(DATES), AMERICAN),
        jt.BlackScholes(100, 0.03, 0.02, 0.1),
        jt.PathGrid(32, 12),
    ),
    "continuous extreme": (put(jt.RunningMin(), AMERICAN), FLAT, jt.PathGrid(32, 12)),
    "extreme on dates": (put(jt.RunningMin(DATES)), ONE, jt.PathGrid(32, 8)),
    "pair grid": (put(jt.Min(), BERMUDAN), PAIR, jt.PairGrid(32, 8)),
    "american pair": (put(jt.Max(), AMERICAN), TWO, jt.PairGrid(32, 8)),
    "pair with a barrier": (put(jt.Min(), AMERICAN, barriers=KNOCK_IN), TWO, jt.PairGrid(32, 8)),
    "lattice": (put(jt.Min(), BERMUDAN), TWO, jt.Lattice(20, smooth=True)),
    "full tree": (put(jt.Average(), AMERICAN), TREE, jt.FullTree()),
    "sampled note": (NOTE, PAIR, jt.MonteCarlo(2**12)),
    "sampled digital": (jt.Option(jt.DigitalCall(STRIKES), LIVES), ONE, jt.MonteCarlo(2**17)),
    "sampled policy": (put(jt.Min(), BERMUDAN), TWO, jt.MonteCarlo(2**12)),
}
IN_CI = ["grid", "implied tree", "asian grid", "sampled policy"]

ROUNDING = {"continuous average": 1e-5, "sampled note": 1e-6}
"""The CPU's own slopes in the first's dates move by 4e-6 with the last digit of an input. The
second's paths are drawn in float32."""


def assert_agree(name, function, *arguments):
    with shaped_for(Target.accelerator()):
        found = function(*arguments)
    for own, wanted in zip(*map(jax.tree.leaves, (found, function(*arguments))), strict=True):
        assert np.isfinite(wanted).all()
        assert_allclose(own, wanted, rtol=1e-7, atol=ROUNDING.get(name, 1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(CASES, but=IN_CI))
def test_prices_and_gradients_are_the_cpus(name):
    def total(option, market):
        prices = jt.price(option, market, CASES[name][2])
        return prices @ np.array([1, -2, 3]), prices

    assert_agree(name, jax.jit(jax.grad(total, (0, 1), has_aux=True)), *CASES[name][:2])


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(CASES, but=["two boundaries"]))
def test_plain_greeks_are_the_cpus(name):
    assert_agree(name, jt.greeks, *CASES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(CASES, but=["average under a drift", "american pair"]))
def test_estimates_are_the_cpus(name):
    assert_agree(name, jt.estimate, *CASES[name])


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["grid", "note", "continuous average", "pair grid"])
def test_second_derivatives_are_the_cpus(name):
    """Both forms get one tile, since its options share the step along a table."""
    option, market, method = CASES[name]
    slopes = jax.grad(lambda market: jt.price(option, market, method, tile=3).sum())
    assert_agree(name, jax.jit(lambda market: jax.jvp(slopes, (market,), (market,))), market)


ON_GRIDS = ["American with dividends", "American barrier", "double barrier", "Asian"]
ON_GRIDS += ["European on a smile", "American on a smile", "lookback on dates"]


@pytest.mark.sweep
@pytest.mark.heavy
@pytest.mark.parametrize("kind", ON_GRIDS)
def test_float32_is_as_close_to_float64_as_on_a_cpu(kind):
    with shaped_for(Target(is_cpu=False, memory=2**28)):  # so that no tile is mostly padding
        miss, shares = precision.measure(kind, max(20, precision.COUNTS[kind] // 4), seed=1)
    assert miss < 3e-5
    assert min(shares.values()) >= 0.95, shares


def test_every_row_of_the_defaults_has_a_case_to_compile_and_to_time():
    batches = [case.batch(1) for case in default_cases.CASES.values()]
    taken = [next(row for row in DEFAULTS if row.applies(*batch)) for batch in batches]
    assert [row.description for row in DEFAULTS if row not in taken] == []


def lowered(case, options, platform="cuda"):
    pricer = jax.jit(lambda option, market: jt.price(option, market, case.method))
    return pricer.trace(*case.batch(options)).lower(lowering_platforms=(platform,)).as_text()


MOST_TIME_STEPS = {"Asian": 192, "American on two assets": 399}
"""In one loop. The other defaults have fewer than a grid has nodes."""


def loop_bounds(text):
    """The constant that each loop's counter is compared with, if there is one."""
    tests = re.findall(r"cond \{(.*?)\} do \{", text, re.DOTALL)
    return [int(n) for test in tests for n in re.findall(r"dense<(\d+)> : tensor<i\d+>", test)]


@pytest.mark.slow
@pytest.mark.parametrize("name", swept(default_cases.CASES, but=["American with a dividend"]))
def test_a_batch_is_one_tile_and_no_loop_goes_over_its_options_or_nodes(name):
    case = default_cases.CASES[name]
    few, many = (lowered(case, options) for options in (3, 3 * min(case.options, 1001)))
    assert len(loop_bounds(few)) == len(loop_bounds(many))
    assert max(loop_bounds(many), default=0) <= MOST_TIME_STEPS.get(name, 127)
    assert "callback" not in many and "xla_cpu" not in many


PUTS = default_cases.CASES["American with a dividend"]


def test_the_platform_of_a_lowering_chooses_the_solve_and_the_tile():
    case = PUTS._replace(method=jt.Grid())
    for platform in ("cpu", "cuda", "tpu", "cpu"):
        text = lowered(case, 1001, platform)
        assert (129 in loop_bounds(text)) == (platform == "cpu")
        assert ("tensor<129x1001xf64>" in text) == (platform != "cpu")


def test_an_export_for_two_platforms_holds_both_and_runs():
    def pricer(vols):
        return jt.price(put(None, AMERICAN), jt.BlackScholes(100, vols, 0.05), jt.Grid(32, 8))

    vols = np.array([0.2, 0.3, 0.4])
    exported = export.export(jax.jit(pricer), platforms=["cuda", "cpu"])(vols)
    assert "_in_parallel" in exported.mlir_module() and "xla_cpu" in exported.mlir_module()
    assert_allclose(export.deserialize(exported.serialize()).call(vols), pricer(vols), rtol=1e-12)


@pytest.fixture
def tiles(monkeypatch):
    """The width of each tile that a plain price would run, with a GPU as the default device."""

    class Gpu(types.SimpleNamespace):
        __hash__ = object.__hash__

    def of(case, options, memory=32 * 10**9):
        widths = []

        def prepared(_, __, arguments):
            layout, count = arguments[3], arguments[5]
            widths.extend([layout.width] * count)
            shape = 1, layout.slots, layout.width
            return lambda: (np.zeros(shape), np.ones(shape, bool))

        gpu = Gpu(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
        monkeypatch.setattr(devices, "default_device", lambda: gpu)
        monkeypatch.setattr(plain, "prepared", prepared)
        jt.price(*case.batch(options), case.method)
        return widths

    return of


@pytest.mark.parametrize("name", default_cases.CASES)
def test_a_plain_call_takes_its_batch_as_one_tile(name, tiles):
    case = default_cases.CASES[name]
    (width,) = tiles(case, case.options)
    assert width >= case.options


def test_plain_tiles_come_in_few_widths_and_fit_the_memory(tiles):
    widths = [tiles(PUTS, options) for options in (1, 7, 1000, 1500, 4000, 100_000)]
    assert widths == [[1024], [1024], [1024], [4096], [4096], [262_144]]
    (width,) = set(crowded := tiles(PUTS, 100_000, memory=10**9))
    assert len(crowded) == 7 and width * jt.Grid().size(*PUTS.batch(1)).memory <= 10**9 / 4


COMPILED = """
%step (p: f32[]) -> f32[] {
  %p = f32[] parameter(0)
  %a = (f32[4]{0}, /*index=1*/f32[]) fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = f32[] copy(%a)
}
%test (p: f32[]) -> pred[] {
  ROOT %a = pred[] fusion(%p), kind=kLoop, calls=%fused
}
%group (p: f32[]) -> f32[] {
  ROOT %w = f32[] while(%p), condition=%test, body=%step, x={"known_trip_count":{"n":"8"}}
}
ENTRY %main (p: f32[]) -> f32[] {
  %w = f32[] while(%p), condition=%test, body=%group, metadata={op_name="loop1/loop7/while"}
  ROOT %c = f32[] conditional(%i, %w, %w), branch_computations={%test, %step}
}
"""


def test_launches_and_waits_are_counted():
    with launches.named_loops(counted=True) as counts:
        jax.jit(lambda: jax.lax.while_loop(lambda x: x < 3, lambda x: x + 1, 0))()
    counts = collections.Counter({("loop7", event): n for (_, event), n in counts.items()})
    assert launches.cost_of(COMPILED, counts) == (3 * 8 * 2 + 4 + 2, 4 + 1)
