"""Heston's model, jumps and local-stochastic volatility: speed beside QuantLib, accuracy, and fits.

`python benchmarks/models.py speed accuracy chains risk` runs the parts that are named.
"""

import functools
import sys

import harness
import jax
import numpy as np
import QuantLib as ql

import jaxtree as jt
from tests import heston_references as known
from tests import quantlib
from tests.shared import DATA

TRUE, START, RATE = (0.04, 1.5, 0.05, 0.6, -0.7), (0.06, 1.0, 0.06, 0.5, -0.5), 0.02
DAYS = np.geomspace(30, 730, 10).round()
STRIKES, LIVES = (a.ravel() for a in np.meshgrid(np.linspace(80, 120, 50), DAYS / 365))
SPX, AAPL = "cboe_dat_spx_2019-05-13.dat", "optionsdx_aapl_2016-01-04.csv"


def show(job, results, error):
    peer = results["QuantLib"][0]
    for name, (warm, cold, found) in results.items():
        print(
            f"{job:12} {name:12} {1e3 * warm:9.2f} ms {peer / warm:7.1f}x  "
            f"first call {cold:5.1f} s more; error {error(name, found):.1e}",
            flush=True,
        )


def europeans():
    model = ql.HestonModel(known.quantlib_process(100, *TRUE, RATE))
    engine = ql.ExponentialFittingHestonEngine(model)
    each = [
        ql.VanillaOption(quantlib.payoff(True, strike), quantlib.european(life))
        for strike, life in zip(STRIKES, LIVES, strict=True)
    ]
    calls, market = jt.Option(jt.Call(STRIKES), LIVES), jt.Heston(100, *TRUE, RATE)
    compiled = jax.jit(jt.price)
    exact = [
        known.call_by_quadrature(known.heston_function(*TRUE, life), 100 * np.exp(RATE * life), k)
        for k, life in zip(STRIKES, LIVES, strict=True)
    ] * np.exp(-RATE * LIVES)
    contestants = {
        "QuantLib": lambda: np.array([quantlib.value(option, engine) for option in each]),
        "plain": lambda: jt.price(calls, market),
        "under jit": lambda: compiled(calls, market),
    }
    show("Europeans", harness.race(contestants), lambda _, found: abs(found - exact).max())


def calibration():
    options = jt.Option(jt.Vanilla(STRIKES, 100 * np.exp(RATE * LIVES) < STRIKES), LIVES)
    quotes = np.asarray(jt.price(options, market := jt.Heston(100, *TRUE, RATE)))
    curves = quantlib.curve(RATE), quantlib.curve(0.0)
    helpers = [
        ql.HestonModelHelper(
            ql.Period(round(365 * life), ql.Days),
            ql.NullCalendar(),
            100.0,
            strike,
            ql.QuoteHandle(ql.SimpleQuote(float(vol))),
            *curves,
            ql.BlackCalibrationHelper.PriceError,
        )
        for strike, life, vol in zip(
            STRIKES, LIVES, jt.implied_vol(quotes, options, market).vol, strict=True
        )
    ]

    def theirs():
        model = ql.HestonModel(known.quantlib_process(100, *START, RATE))
        engine = ql.ExponentialFittingHestonEngine(model)
        for helper in helpers:
            helper.setPricingEngine(engine)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        return [getattr(model, name)() for name in known.NAMES]

    def ours():
        fit = jt.calibrate(start, options, quotes)
        return [getattr(fit.market, name) for name in known.NAMES]

    start = jt.Heston(100, *START, RATE)
    results = harness.race({"QuantLib": theirs, "plain": ours})
    show("calibration", results, lambda _, found: abs(np.array(found) / TRUE - 1).max())


def americans():
    """Ikonen and Toivanen's five puts. QuantLib gets the first of its grids that is within 3e-4."""
    spots, numbers = np.arange(8.0, 13), (0.0625, 5, 0.16, 0.9, 0.1, 0.1)
    published = np.array([2, 1.107629, 0.520038, 0.213681, 0.082046])
    stretch = 0.25 / (91 / 365)  # QuantLib's life is whole days, so its rates are a little higher
    scaled = np.array(numbers) * [stretch, stretch, stretch, stretch, 1, stretch]
    put = ql.VanillaOption(quantlib.payoff(False, 10), quantlib.american(91 / 365))
    models = [ql.HestonModel(known.quantlib_process(spot, *scaled)) for spot in spots]

    def theirs(grid):
        return np.array([quantlib.value(put, ql.FdHestonVanillaEngine(m, *grid)) for m in models])

    grids = [
        (50, 100, 25),
        (100, 100, 25),
        (100, 200, 25),
        (200, 200, 25),
        (200, 200, 50),
        (400, 200, 50),
    ]
    grid = next((own for own in grids if abs(theirs(own) - published).max() <= 3e-4), grids[-1])
    print("QuantLib's steps, nodes and variances:", grid)
    option, market = jt.Option(jt.Put(10), 0.25, jt.American()), jt.Heston(spots, *numbers)
    contestants = {
        "QuantLib": lambda: theirs(grid),
        "default": lambda: jt.price(option, market),
        "64, 16, 16": lambda: jt.price(option, market, jt.HestonGrid(64, 16, 16)),
    }
    show("Americans", harness.race(contestants, 3), lambda _, found: abs(found - published).max())


def leverage():
    """To a flat local volatility. Each library prices Europeans on its own leverage function."""
    numbers, strikes = (0.09, 1.0, 0.06, 0.4, -0.75), np.array([60, 80, 100, 120, 150.0])
    calls = jt.Option(jt.Call(strikes), 1)
    exact = jt.price(calls, jt.BlackScholes(100, 0.3, RATE))
    model = ql.HestonModel(known.quantlib_process(100, *numbers, RATE))
    flat = ql.LocalConstantVol(quantlib.TODAY, 0.3, quantlib.DAYS)
    settings = ql.HestonSLVFokkerPlanckFdmParams(
        *(301, 601, 2000, 30, 2.0, 0, 2, 0.1, 1e-4, 10000),
        *(1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5),
        ql.FdmHestonGreensFct.Gaussian,
        ql.FdmSquareRootFwdOp.Log,
        ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    )

    def error(name, found):
        if name != "QuantLib":
            return abs(jt.price(calls, found, jt.HestonGrid(320, 48, 64)) - exact).max()
        scheme = ql.FdmSchemeDesc.Hundsdorfer()
        engine = ql.FdHestonVanillaEngine(model, 200, 400, 100, 0, scheme, found)
        each = (ql.VanillaOption(quantlib.payoff(True, k), quantlib.european(1)) for k in strikes)
        return abs(np.array([quantlib.value(option, engine) for option in each]) - exact).max()

    local, heston = jt.LocalVol(100, [1], [50, 200], [[0.3, 0.3]], RATE), jt.Heston(100, *numbers)
    contestants = {
        "QuantLib": lambda: ql.HestonSLVFDMModel(
            flat, model, quantlib.date(1), settings
        ).leverageFunction(),
        "plain": lambda: jt.fit_leverage(local, heston),
    }
    show("leverage", harness.race(contestants, 2), error)


def speed():
    for job in (europeans, calibration, americans, leverage):
        job()


def accuracy(count=50):
    """The defaults against a far finer grid, in shares of the spot."""
    numbers, life = known.draw(7, count)
    rng, deviation = np.random.default_rng(7), known.deviation(numbers, life)
    rate, dates = rng.uniform(-0.01, 0.08, life.shape), life[..., None] * np.arange(1, 9) / 8

    def level(low, high):
        return 100 * np.exp(deviation * rng.uniform(low, high, life.shape))

    paid = jt.Dividends(dates[..., 1::3] * 0.9, 4 * deviation[..., None])
    jumps = jt.MertonJumps(
        *(rng.uniform(*e, life.shape) for e in [(0, 2), (-0.25, 0.05), (0.03, 0.3)])
    )
    heston, bates = (jt.Heston(100, *numbers, rate, 0.02, jumps=own) for own in (None, jumps))
    put, call = jt.Put(level(-2, 2.5)), jt.Call(level(-1, 0.3))
    american = jt.Option(put, life, jt.American())
    cases = {
        "American": (american, heston),
        "American, dividends": (american, jt.Heston(100, *numbers, rate, 0, paid)),
        "American, Bates": (american, bates),
        "American, Merton": (american, jt.JumpDiffusion(100, numbers[0] ** 0.5, jumps, rate)),
        "Bermudan": (jt.Option(put, life, jt.Bermudan(dates)), heston),
        "down-and-in put": (
            jt.Option(put, life, barriers=jt.Barrier("down-in", level(-2, -0.1))),
            heston,
        ),
        "up-and-out call": (
            jt.Option(call, life, barriers=jt.Barrier("up-out", level(0.4, 2))),
            heston,
        ),
        "autocallable": (
            jt.Autocallable(
                dates, notional=100, coupon=0.01, protection_level=level(-2, -0.5) / 100
            ),
            heston,
        ),
    }
    for name, (option, market) in cases.items():
        if name == "autocallable":  # each takes long on the fine grid
            option, market = jax.tree.map(
                lambda x: x[:12] if x.shape[:1] == (count,) else x, (option, market)
            )
        fine = jt.HestonGrid(1280, 512) if "Merton" in name else jt.HestonGrid(640, 288, 160)
        errors = abs(jt.price(option, market) - jt.price(option, market, fine)) / 100
        print(
            f"{name:20} median {np.median(errors):.0e}, worst {errors.max():.0e}, "
            f"{(errors <= 5e-5).mean():.0%} within 5e-5",
            flush=True,
        )


def chains():
    for name in (SPX, AAPL):
        chain = jt.read_chain(DATA / "chains" / name)
        for model in ("local-vol", "heston", "bates", "merton", "kou", "lsv"):
            fitted = functools.partial(jt.fit_surface, chain, model=model)
            (cold, _), (warm, fit) = harness.seconds(fitted), harness.seconds(fitted)
            quotes, prices = fit.report.listing, fit.report.model
            later = ((quotes.bid <= prices) & (prices <= quotes.ask))[quotes.maturity > 7 / 365]
            vols = np.sqrt(np.mean(((prices - quotes.mid) / quotes.half_spread) ** 2))
            print(
                f"{name} {model:9} {fit.report.inside:.1%} inside, {later.mean():.1%} later; "
                f"misses {vols:.1f} half spreads; {warm:.1f} s, at first {cold:.0f} s",
                flush=True,
            )


def risk():
    """Two markets that agree on every European."""
    chain = jt.read_chain(DATA / "chains" / SPX)
    local, mixed = jt.fit_surface(chain), jt.fit_surface(chain, model="lsv")
    spot, quarters = local.market.spot, np.arange(1, 9) / 4
    contracts = {
        "call": jt.Option(jt.Call(spot), 1),
        "up-and-out call": jt.Option(jt.Call(spot), 1, barriers=jt.Barrier("up-out", 1.15 * spot)),
        "down-and-out put": jt.Option(jt.Put(spot), 1, barriers=jt.Barrier("down-out", 0.8 * spot)),
        "autocallable": jt.Autocallable(
            quarters, notional=100, coupon=0.015, coupon_level=0.8, protection_level=0.7
        ),
    }
    for name, option in contracts.items():
        print(name, *(f"{jt.price(option, fit):.3f}" for fit in (local, mixed)), flush=True)


if __name__ == "__main__":
    harness.describe_machine()
    for part in (speed, accuracy, chains, risk):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
