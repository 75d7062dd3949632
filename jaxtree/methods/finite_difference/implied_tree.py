"""The method `ImpliedTree`.

1. All chance starts on the middle one of some fixed nodes (`nodes.py`).
2. One step of the tree carries it from each date of the local volatility to the next
   (`solvers/forward.py`). Options on one market share those steps.
3. A last step leads to each option's own maturity, where its payoff is summed over the nodes.
"""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.batches import anywhere
from jaxtree.core.memory import working_bytes
from jaxtree.core.rules import Rule
from jaxtree.core.slices import Runner
from jaxtree.core.values import updated
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.market import Market
from jaxtree.methods.finite_difference.conditions import at_maturity
from jaxtree.methods.finite_difference.dupire import stepped
from jaxtree.methods.finite_difference.implied_nodes import LEVELS, LINE, MIDDLE, STEPS
from jaxtree.methods.method import Differentiation, Method, Theta
from jaxtree.methods.tuning import Size, Tuning, count

Chances = Float[Array, "nodes #options"]


class ImpliedTree(Method[LocalVol]):
    """European payoffs on a `LocalVol` market, on the very tree that `fit_surface` fits.

    Every option sees the same nodes and chances, so prices are free of arbitrage. The tree is the
    model, and `estimate` gives no error; `Grid` prices the diffusion that it tends to.
    """

    name: ClassVar[str] = "implied-tree"

    @staticmethod
    def obstacle(option: Option, market: Market) -> str | None:
        if not isinstance(market, LocalVol):
            return f"a {type(market).__name__}"
        return "early exercise or a barrier" if option.exercise.early or option.barriers else None

    def check(self, option: Option, market: Market) -> None:
        if obstacle := self.obstacle(option, market):
            raise self.refuse(obstacle)

    def rules(self, option: Option, market: LocalVol) -> Iterator[Rule]:
        return market.dividend_rules(option.maturity)

    def size(self, option: Option, market: LocalVol) -> Size:
        nodes = len(LEVELS)
        return Size(400 * STEPS * nodes, 64 * nodes, f"{count(nodes)} nodes")

    def tuning(self, option: Option, market: LocalVol) -> Tuning:
        known = option.payoff.threshold is not None  # else each node is sampled many times
        tile = working_bytes(2**20) // (2**12 if known else 2**17)
        return Tuning(tile, free_lanes=16, order=self._order)

    def _order(self, option: Option, market: LocalVol, options: int) -> np.ndarray:
        """A tile goes as far as its longest option, so like maturities go together."""
        return np.argsort(np.broadcast_to(option.maturity, options), kind="stable")

    def differentiation(self, option: Option, market: LocalVol) -> Differentiation:
        return Differentiation(Theta.EQUATION)

    def value(self, option: Option, market: LocalVol, runner: Runner) -> Array:
        return _value(option, market)


@eqx.filter_jit  # price, estimate and Greeks share one trace
def _value(option: Option, market: LocalVol) -> Array:
    maturity, fixed = option.maturity, updated(market, spot=jax.lax.stop_gradient(market.spot))
    net = fixed.spot - fixed.escrow
    net_levels = net * jnp.asarray(LEVELS[:, None], net.dtype)
    chances = _chances(fixed, net_levels, _today((market.spot - fixed.spot) / net), maturity)
    frame = fixed.price_map(maturity, jnp.inf, maturity)
    (amounts,) = at_maturity(option, frame.prices(frame.floor + net_levels), jnp.array(False))
    now = option.payoff.amount([market.ex_dividend_map(maturity, maturity).prices(market.spot)])
    mean = amounts[MIDDLE] + (chances * (amounts - amounts[MIDDLE])).sum(0)  # which rounds less
    return jnp.where(maturity > 0, jnp.exp(frame.log_discount) * mean, now)


def _today(move: Array) -> Chances:
    """`move` is 0, but carries the spot's derivatives. A parabola through three nodes has them."""
    apart = 4 if move.dtype == jnp.float64 else 24  # nearer nodes would differ by rounding alone
    index = np.arange(len(LEVELS))[:, None]
    down, up = LEVELS[[MIDDLE - apart, MIDDLE + apart]] - 1
    lower = move * (move - float(up)) / float(down * (down - up))
    upper = move * (move - float(down)) / float(up * (up - down))
    weights = {MIDDLE - apart: lower, MIDDLE: 1 - lower - upper, MIDDLE + apart: upper}
    return sum(jnp.where(index == node, weight, 0.0) for node, weight in weights.items())  # type: ignore[return-value]


def _chances(market: LocalVol, net_levels: Array, today: Chances, maturity: Array) -> Chances:
    def step(chances: Chances, start: Array, end: Array) -> Chances:
        return stepped(LINE, chances, market.local_variance(start, end, net_levels), STEPS).chances

    def turn(chances: Chances, span: tuple[Array, Array]) -> tuple[Chances, Chances]:
        needed = anywhere((span[0] < span[1]) & (span[1] < maturity))
        return jax.lax.cond(needed, step, lambda chances, *_: chances, chances, *span), chances

    ends = market.times.T
    starts = jnp.concatenate([0 * ends[:1], ends[:-1]])
    today = jnp.broadcast_to(today, jax.eval_shape(step, today, starts[0], ends[0]).shape)
    _, laws = jax.lax.scan(jax.checkpoint(turn, prevent_cse=False), today, (starts, ends))
    passed = (ends[:-1] < maturity).sum(0)
    lanes = np.arange(laws.shape[-1])
    start = jnp.where(ends[:-1] < maturity, ends[:-1], 0.0).max(0, initial=0.0)
    return step(laws[passed, :, lanes].T, start, maturity)
