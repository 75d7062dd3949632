"""The papers' examples and printed figures, for the tests, the benchmarks and paper_tables.py."""

import numpy as np

import jaxtree as jt

# Kaut and Wallace (2003), Table 4. Rows: mean, std, skew, kurt of each index, then correlation.
PERIODS = [1, 2, 4, 6, 8, 10, 12]
TABLE_4 = {
    "discrete": """
        0.0061 0.0030 0.0015 0.0010 0.0008 0.0006 0.0005
        0.0645 0.0454 0.0321 0.0262 0.0227 0.0203 0.0185
        -0.580 -0.952 -1.438 -1.800 -2.100 -2.362 -2.598
        3.800 5.061 7.627 10.203 12.781 15.361 17.940
        0.0036 0.0018 0.0009 0.0006 0.0004 0.0004 0.0003
        0.0861 0.0607 0.0429 0.0350 0.0303 0.0271 0.0247
        -0.360 -0.685 -1.092 -1.388 -1.632 -1.844 -2.035
        3.380 4.183 5.867 7.568 9.273 10.980 12.688
        0.5192 0.5196 0.5198 0.5198 0.5199 0.5199 0.5199""",
    "continuous": """
        0.0061 0.0030 0.0015 0.0010 0.0008 0.0006 0.0005
        0.0645 0.0456 0.0322 0.0263 0.0228 0.0204 0.0186
        -0.580 -0.820 -1.160 -1.421 -1.640 -1.834 -2.009
        3.800 4.600 6.200 7.800 9.400 11.000 12.600
        0.0036 0.0018 0.0009 0.0006 0.0004 0.0004 0.0003
        0.0861 0.0609 0.0430 0.0351 0.0304 0.0272 0.0248
        -0.360 -0.509 -0.720 -0.882 -1.018 -1.138 -1.247
        3.380 3.760 4.520 5.280 6.040 6.800 7.560
        0.5192 0.5192 0.5192 0.5192 0.5192 0.5192 0.5192""",
}


def month(compounding="discrete"):
    """Kaut and Wallace's Table 1, scaled to one month."""
    mean, std = np.array([0.073, 0.0428]) / 12, np.array([0.2234, 0.2982]) / np.sqrt(12)
    return jt.Moments(mean, std, [-0.58, -0.36], [3.8, 3.38], 0.5192, compounding)


def table_4(compounding):
    """The figures, and half of each one's last digit."""
    cells = np.array(TABLE_4[compounding].split()).reshape(9, 7)
    return cells.astype(float), np.vectorize(lambda cell: 0.5 / 10 ** len(cell.split(".")[1]))(
        cells
    )


# Korn and Müller (2010): CRR, RB, Tian, Tian extrapolated, Chang-Palmer, optimal drift.
DIGITAL_TABLE = {
    200: (47.5257, 47.7912, 50.3228, 47.6913, 47.7798, 47.7596),
    400: (46.1524, 47.0456, 49.5701, 47.7529, 47.7717, 47.7607),
    1000: (47.1805, 48.6610, 48.9022, 47.7555, 47.7644, 47.7608),
    2000: (47.9034, 47.6615, 48.5669, 47.7574, 47.7623, 47.760355),
    3000: (47.9178, 47.2180, 48.4187, 47.7596, 47.7617, 47.760428),
    5000: (47.5104, 47.7922, 48.2702, 47.7594, 47.7612, 47.760384),
    10000: (47.5869, 47.7666, 48.1208, 47.7601, 47.7608, 47.760427),
    15000: (47.7984, 47.8921, 48.0546, 47.7602, 47.7607, 47.760418),
}


def digital_row(n):
    option, market = jt.Option(jt.DigitalCall(100, 100), 1), jt.BlackScholes(95, 0.25, 0.1)
    schemes = ["crr-linear", "rendleman-bartter", "tian", "tian", "chang-palmer", "optimal-drift"]
    methods = [jt.Binomial(n, scheme, extrapolate=i == 3) for i, scheme in enumerate(schemes)]
    return np.array([jt.price(option, market, method) for method in methods])


def digital_tolerances(n):
    """Some cells were rounded twice."""
    return [1e-4, 1e-4, 1e-4, 2.5e-4, 1e-4, 1e-6 if n >= 2000 else 1e-4]


# Their two-asset barrier: BEG, RB, decoupled, extrapolated. It needs a second volatility of 0.25.
BARRIER_TABLE = {
    100: (32.40, 33.71, 33.28, 35.26),
    250: (34.88, 34.55, 34.12, 35.65),
    500: (35.65, 34.69, 34.59, 35.71),
    750: (35.04, 35.08, 34.79, 35.73),
    1000: (34.79, 35.15, 34.92, 35.72),
    1250: (35.09, 35.18, 35.01, 35.74),
    1500: (34.88, 35.27, 35.07, 35.73),
    1750: (35.41, 35.29, 35.12, 35.74),
    2000: (35.67, 35.23, 35.16, 35.75),
    2750: (35.34, 35.38, 35.25, 35.75),
}


def barrier_example():
    barriers = [jt.Barrier("up-in", 25), jt.Barrier("down-out", 15, asset=1)]
    option = jt.Option(jt.DigitalCall(0, 100, jt.Max()), 1, barriers=barriers)
    return option, jt.MultiBlackScholes([20, 30], [0.2, 0.25], 0.5, 0.1)


def barrier_row(n):
    methods = [jt.Lattice(n, scheme) for scheme in ("beg", "rendleman-bartter", "decoupled")]
    return [jt.price(*barrier_example(), m) for m in (*methods, jt.Lattice(n, extrapolate=True))]


def kyngs_three_assets():
    corr = [[1, 0.9, 0.6], [0.9, 1, 0.8], [0.6, 0.8, 1]]
    return jt.MultiBlackScholes([5, 3, 2], [0.2, 0.4, 0.1], corr, 0.06, [0.04, 0.01, 0.02])


def kyngs_figures():
    """label -> (ours, published, tolerance). Two of them need a rate of 6%, not the stated 10%."""

    def metals(weights, strike, corr=0.7, rate=0.1, method=None):
        market = jt.MultiBlackScholes([380, 400], 0.2, corr, rate)
        option = jt.Option(jt.Call(strike, jt.Basket(weights)), 5)
        return jt.price(option, market, method or jt.Lattice(60, "kyng"))

    def singly(payoff, maturity, spot, *market):
        return jt.price(jt.Option(payoff(spot), maturity), jt.BlackScholes(spot, *market)).sum()

    three = kyngs_three_assets()

    def three_options(payoff):
        each = jt.Option(payoff(three.spot, jt.Basket(np.eye(3))), 0.25)
        analytic = singly(payoff, 0.25, three.spot, three.vol, 0.06, three.div_yield)
        return [jt.price(each, three, jt.Lattice(30, "kyng")).sum(), analytic]

    put = jt.Option(jt.Put(10, jt.Basket([1, 1, 1])), 0.25)
    puts = [jt.price(put, three, jt.Lattice(m, "kyng")) for m in (4, 20, 30)]
    exchange = [metals([1, -1], 0), metals([1, -1], 0, method=jt.ClosedForm())]
    two_calls = [
        metals([1, 0], 380) + metals([0, 1], 400),
        singly(jt.Call, 5, [380, 400], 0.2, 0.1),
    ]
    return {
        "exchange; analytic": (exchange, [44.25, 44.21], 0.005),
        "expected payoff": (metals([1, -1], 0, rate=0.06) * np.exp(0.3), 59.73, 0.005),
        "spread": (metals([1, -1], 20, rate=0.06), 38.11, 0.005),
        "two calls; analytic": (two_calls, [324.66, 324.60], 0.005),
        "basket, ρ = 0.99; 0": (
            [metals([1, 1], 780, c) for c in (0.99, 0.0)],
            [324.53, 311.92],
            0.005,
        ),
        "three calls; analytic": (three_options(jt.Call), [0.5145, 0.5156], 5e-5),
        "three puts; analytic": (three_options(jt.Put), [0.4328, 0.4340], 5e-5),
        "put, undiscounted": (puts[0] * np.exp(0.015), 0.4214, 5e-5),
        "put, 4; 20; 30 steps": (puts, [0.4151, 0.4139, 0.4134], 5e-5),
    }
