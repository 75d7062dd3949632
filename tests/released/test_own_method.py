"""Methods written for release 0.2.0, as its architecture page told."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.method import Method, Size, Theta

MARKET = jt.BlackScholes([90.0, 100.0], 0.2, 0.05)
CALL = jt.Option(jt.Call(100), 1.0)
ASIAN = jt.Option(jt.Call(100, jt.Average([0.5, 1.0], geometric=True)), 1.0)


class Doubled(Method):
    name: ClassVar[str] = "doubled"

    def check(self, option, market):
        jt.ClosedForm().check(option, market)
        self.check_size(option, market, "give up")

    def size(self, option, market):
        return Size(100, 128, "a formula")

    def value(self, option, market, runner):
        return 2 * jt.ClosedForm().value(option, market, runner)


class Switched(Doubled):
    follows_paths = True
    updates_in_place = True

    def tile_length(self, option, market):
        return 1

    def value(self, option, market, runner):
        assert len(market.spot) == 1
        return super().value(option, market, runner)


class Bumped(Doubled):
    def spot_bump(self, option, market):
        return jnp.full((1, 1), 0.1)

    def theta_by(self, option, market):
        return Theta.SCALING


@pytest.mark.parametrize(("method", "option"), [(Doubled(), CALL), (Switched(), ASIAN)])
def test_it_works_through_the_verbs(method, option):
    exact = jax.tree.map(lambda greek: 2 * greek, jt.greeks(option, MARKET))
    assert_allclose(jt.price(option, MARKET, method), exact.price)
    assert_allclose(jax.jit(jt.price)(option, MARKET, method), exact.price)
    assert_allclose(jt.estimate(option, MARKET, method).error, 0)
    assert_allclose(jax.tree.leaves(jt.greeks(option, MARKET, method)), jax.tree.leaves(exact))


def test_its_switches_and_hooks_count():
    with pytest.raises(ValueError, match="Doubled cannot price a payoff on the path"):
        jt.price(ASIAN, MARKET, Doubled())
    up, down = (jt.greeks(CALL, jt.BlackScholes(MARKET.spot * k, 0.2, 0.05)) for k in (1.1, 0.9))
    gamma = 2 * (up.delta - down.delta) / (0.2 * MARKET.spot)
    assert_allclose(jt.greeks(CALL, MARKET, Bumped()).gamma, gamma)


def test_every_method_is_an_instance():
    assert isinstance(jt.Grid(), Method) and issubclass(jt.MonteCarlo, Method)
    assert not isinstance(jt.Grid(), Doubled) and not isinstance(MARKET, Method)
