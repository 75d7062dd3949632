"""The market that a batch of deals describes."""

from typing import NamedTuple

import jax
import numpy as np

from jaxtree.core.values import per_asset
from jaxtree.distributions.moments import Moments
from jaxtree.distributions.subtree import Subtree
from jaxtree.io.batch import Batch
from jaxtree.markets.market import Market
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.scenario.fit import fit_subtree
from jaxtree.scenario.moment_loss import moment_error


class BuiltMarket(NamedTuple):
    market: Market
    moment_error: np.ndarray | None = None


def build_market(batch: Batch) -> BuiltMarket:
    if "returns" in batch or "probs" in batch:
        compounding = batch.setting("compounding", "discrete")
        subtree = Subtree(batch.setting("returns"), batch.setting("probs"), compounding)
        return BuiltMarket(_scenarios(batch, subtree))
    return _from_moments(batch)


def _from_moments(batch: Batch) -> BuiltMarket:
    """The moments are those of the whole life. Without a mean, it is the risk-neutral one."""
    periods = batch.setting("periods")
    _, std = per_asset(spot=batch.numbers("spot"), std=batch.numbers("std"))
    life = Moments(
        batch.numbers("mean", 0.0),
        std,
        batch.numbers("skew", 0.0),
        batch.numbers("kurt", 3.0),
        _correlation(batch, std.shape[-1]),
        batch.setting("compounding", "discrete"),
    )
    carry = None
    if "mean" not in batch:
        carry = batch.numbers("rate", 0.0), batch.numbers("div_yield", 0.0)
        life = life.risk_neutral(carry[0], batch.numbers("maturity"), carry[1])
    target = life.per_period(periods)
    subtree = fit_subtree(
        target,
        batch.setting("branches", max(5, 2 * life.assets + 1)),
        key=jax.random.key(batch.setting("seed", 0)),
        equal_probs=batch.setting("equal_probs", False),
    )
    if carry is not None:
        subtree = subtree.risk_neutral(carry[0], batch.numbers("maturity") / periods, carry[1])
    return BuiltMarket(_scenarios(batch, subtree), np.asarray(moment_error(subtree, target)))


def _scenarios(batch: Batch, subtree: Subtree) -> ScenarioMarket:
    spot, rate = batch.numbers("spot"), batch.numbers("rate", 0.0)
    return ScenarioMarket(spot, subtree, batch.setting("periods"), rate)


def _correlation(batch: Batch, assets: int) -> np.ndarray | None:
    if "corr" not in batch:
        if assets > 1:
            raise ValueError("corr is missing: give a matrix, or one number for every pair")
        return None
    corr = batch.numbers("corr")
    return np.where(np.eye(assets), 1.0, corr[:, None, None]) if corr.ndim == 1 else corr
