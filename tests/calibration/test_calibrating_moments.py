"""Moments from prices, by gradient, through `fit_subtree(near=...)`."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxtree as jt
from tests.marks import swept

TRUTH, STEP = np.array([0.17, -0.5, 3.8]), np.array([0.02, 0.3, 0.5])


def moments(numbers):
    return jt.Moments(0.0, *numbers).risk_neutral(0.03, 0.5).per_period(4)


def puts(subtree):
    option = jt.Option(jt.Put(np.linspace(80, 120, 9)), 0.5)
    return jt.price(option, jt.ScenarioMarket(100, subtree, 4, 0.03))


@pytest.mark.slow
@pytest.mark.parametrize("branches", swept([5, 7], but=[5]))
def test_a_calibration_from_no_skew_finds_the_moments(branches):
    @jax.jit
    @jax.value_and_grad
    def loss(numbers, near, quotes):
        return ((puts(jt.fit_subtree(moments(numbers), branches, near=near)) - quotes) ** 2).sum()

    def calibrated(start, near, quotes):
        def scaled(move):
            value, slopes = loss(start + STEP * move, near, quotes)
            return (float(value), STEP * slopes) if np.isfinite(value) else (1e3, 0 * move)

        return start + STEP * minimize(scaled, 0 * start, jac=True).x

    searched = puts(jt.fit_subtree(moments(TRUTH), branches, key=jax.random.key(0)))
    for seed, kurtosis in enumerate([3, 3, 3.5, 4]):
        start = np.array([0.15, 0, kurtosis])
        near = jt.fit_subtree(moments(start), branches, key=jax.random.key(seed))
        quotes = puts(jt.fit_subtree(moments(TRUTH), branches, near=near))
        np.testing.assert_allclose(calibrated(start, near, quotes), TRUTH, atol=1e-3)
        np.testing.assert_allclose(quotes, searched, atol=0.2)
