"""The example of Kaut and Wallace (2003), and their Figure 3 as a plain recursion."""

import numpy as np

import jaxtree as jt

# Two subtrees with the 12-period moments: probability, S&P 500 return, DAX return.
FIVE = [
    (0.024614521181224, -0.093035384000474, -0.022747892734749),
    (0.031975887100985, -0.025993244303469, -0.107512291540831),
    (0.795183909473997, 0.000331629153956, -0.001498764920551),
    (0.114775368864115, 0.014841873081292, 0.043931087647223),
    (0.033450313379679, 0.049611711729842, 0.013275026428785),
]
SIX = [
    (0.027282067656223, -0.090923426939865, -0.036072807567819),
    (0.031902339256264, -0.006957093629679, -0.106927610030711),
    (0.707314867341985, -0.000432713064226, -0.000094899951702),
    (0.125050594539226, 0.001913112995931, 0.001121143170011),
    (0.077085874961115, 0.022500432529465, 0.049936973612728),
    (0.031364256245187, 0.049114062390746, 0.024537751998144),
]


def subtree(rows):
    return jt.Subtree(np.array(rows)[:, 1:], np.array(rows)[:, 0])


def random_subtree(seed, branches, assets, compounding="discrete"):
    rng = np.random.default_rng(seed)
    returns = rng.normal(0.0, 0.08, (branches, assets))
    return jt.Subtree(returns, rng.dirichlet(np.full(branches, 3.0)), compounding)


def recursion(payoff, spot, subtrees, discount, exercise_stages=()):
    periods = []
    for tree in subtrees:
        returns = np.asarray(tree.returns)
        growth = 1 + returns if tree.compounding == "discrete" else np.exp(returns)
        periods.append(list(zip(np.asarray(tree.probs), growth, strict=True)))

    def value(stage, prices):
        if stage == len(periods):
            return payoff(prices)
        held = discount * sum(p * value(stage + 1, prices * g) for p, g in periods[stage])
        return max(held, payoff(prices)) if stage in exercise_stages else held

    return value(0, np.asarray(spot, float))
