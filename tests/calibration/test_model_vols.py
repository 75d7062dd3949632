import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.calibration.black_vols import model_vols

LEVELS = np.geomspace(1, 3000, 200)


def test_no_figure_where_the_tree_does_not_resolve_the_price():
    flat = jt.LocalVol(100, [1], LEVELS, [np.full(200, 0.2)])
    assert np.isnan(model_vols(flat, [80, 125], 1 / 365)).all()


@pytest.mark.parametrize("shift", [0, 100, -50])
def test_every_figure_is_that_of_a_shifted_lognormal(shift):
    """The price plus `shift` is lognormal, so Black's formula gives the options."""
    vol, lives = 20 / (100 + shift), np.array([[1e-5], [1 / 365], [0.1], [1.0]])
    scores = np.linspace(-8, 8, 33)
    strikes = (100 + shift) * np.exp(scores * vol * np.sqrt(lives)) - shift
    strikes = np.maximum(strikes, 1)
    local = np.maximum(vol * (LEVELS + shift) / LEVELS, 1e-3)
    found = np.asarray(model_vols(jt.LocalVol(100, [1], LEVELS, [local]), strikes, lives))

    shifted = jt.Option(jt.Vanilla(strikes + shift, strikes >= 100), lives)
    prices = jt.price(shifted, jt.BlackScholes(100 + shift, vol))
    option = jt.Option(jt.Vanilla(strikes, strikes >= 100), lives)
    right = np.asarray(jt.implied_vol(prices, option, jt.BlackScholes(100, 0)).vol)
    given = np.isfinite(found)
    assert given[:, abs(scores) <= 2.5].all()
    assert_allclose(found[given], right[given], rtol=0.02)
