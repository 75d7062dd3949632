"""One lattice for one kind of contract: its size, its grid and its value."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.numerics import capped_exp, divide, matmul, root
from jaxtree.core.slices import Runner
from jaxtree.core.solvers import factors
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.methods.lattice import european, smoothing
from jaxtree.methods.lattice.axes import Axis, BinomialAxis, NormalAxis
from jaxtree.methods.lattice.grids import Coupled, Decoupled, Loadings
from jaxtree.methods.lattice.rollback import acts_at_every_step, roll_back, stop_dates
from jaxtree.methods.payoff_jumps import JumpWidth, Payment
from jaxtree.methods.tuning import Size, count

DECOUPLED = ("decoupled", "kyng")


@dataclass(frozen=True)
class LatticePlan:
    """The settings of a `Lattice`, with one step count for each component."""

    counts: tuple[int, ...]
    scheme: str
    smooth: bool
    extrapolate: bool
    factor: str | None
    drift: str | None
    chunk: int

    @property
    def steps(self) -> int:
        return max(self.counts)

    @property
    def coupled(self) -> bool:
        return self.scheme not in DECOUPLED and not self.smooth

    @property
    def reach(self) -> float:
        """The standard deviations that are kept on each side of an axis."""
        few = len(self.counts) <= 3
        return (5.5 if few else 4.5) if self.smooth else (7.0 if few else 6.0)

    def sums(self, option: Option) -> bool:
        """Whether one sum over the last stage gives the price."""
        return not (option.exercise.early or option.barriers or self.coupled)

    def width(self, option: Option, steps: int) -> int:
        window = self.reach * math.sqrt(steps)
        if self.sums(option):
            return min(steps, math.ceil(1.15 * window)) + 1 if self.smooth else steps + 1
        if self.smooth:  # a barrier needs nodes as close as one step's deviation
            return math.ceil(2 * window if option.continuous_triggers else window) + 1
        return min(steps, math.ceil(window)) + 3 if steps else 1

    def size(self, option: Option) -> Size:
        widths = [self.width(option, steps) for steps in self.counts]
        nodes, assets = math.prod(widths), len(widths)
        summary = f"{count(nodes)} nodes"
        if self.sums(option):
            chunk = min(nodes, self.chunk) + max(widths)
            return Size(nodes, 32 * chunk * assets, summary)
        stops = sum(dates.shape[-1] for dates in stop_dates(option))
        stops += self.steps if acts_at_every_step(option) or self.coupled else 1
        if any(barrier.knocks_in for barrier in option.barriers):
            nodes *= 2
        work = 2**assets if self.coupled else 1 + sum(widths) // 8
        return Size(nodes * stops * work, 32 * (nodes + max(widths) ** 2), summary, stops)

    def tilt(self, option: Option, market: MultiBlackScholes) -> Array:
        """Each asset's up probability less its down probability, in a coupled lattice."""
        mean = market.growth_rate - market.vol**2 / 2
        step = root(option.maturity[..., None] / self.steps)
        tilt = divide(mean * step, market.vol)
        return tilt if self.scheme == "beg" else jnp.zeros_like(tilt)

    def value(self, option: Option, market: MultiBlackScholes, runner: Runner) -> Array:
        """The value of one option."""
        deviation, carry = market.vol * root(option.maturity), market.growth_rate * option.maturity
        if self.coupled:
            drift = jnp.where((self.scheme == "beg") & (deviation > 0), 0, carry - deviation**2 / 2)
            tilt, width = self.tilt(option, market), self.width(option, self.steps)
            grid = Coupled(market.spot, drift, deviation, tilt, market.corr, self.steps, width)
            return roll_back(option, market, grid, self.steps)

        loadings = self._loadings(deviation, market.corr)[:, np.flatnonzero(self.counts)]
        kept = zip(filter(None, self.counts), loadings.T, strict=True)
        axes = [self._axis(option, steps, loading) for steps, loading in kept]
        usual = "martingale" if self.scheme == "kyng" or self.smooth or self._uneven else "moment"
        martingale = (self.drift or usual) == "martingale"
        grid = Decoupled(market.spot, carry, deviation**2, loadings, axes, martingale)
        if self.sums(option):
            return jnp.exp(-market.rate * option.maturity) * self._mean_payoff(option, grid, runner)
        return roll_back(option, market, grid, self.steps, self.smooth, self.extrapolate)

    @property
    def _uneven(self) -> bool:
        return min(self.counts) < self.steps

    def _loadings(self, deviation: Array, corr: Array) -> Loadings:
        """What one unit of each component adds to each log price."""
        if self.smooth and not self._uneven:
            rotation = jnp.asarray(factors.oblique_rotation(len(corr)), corr.dtype)
            return matmul(deviation[:, None] * factors.cholesky(corr), rotation)
        if (self.factor or ("cholesky" if self.scheme == "kyng" else "spectral")) == "cholesky":
            return deviation[:, None] * factors.cholesky(corr)
        return factors.spectral(deviation[:, None] * corr * deviation)

    def _axis(self, option: Option, steps: int, loading: Array) -> Axis:
        width = self.width(option, steps)
        if not self.smooth:
            return BinomialAxis(steps, width, fractional=steps == self.steps)
        # A payoff that grows with a price has its weight further out, by that price's loading.
        low, high = jax.lax.stop_gradient((loading.min(initial=0), loading.max(initial=0)))
        return NormalAxis(width, low - self.reach, high + self.reach)

    def _mean_payoff(self, option: Option, grid: Decoupled, runner: Runner) -> Array:
        laws = [european.law_of(axis, grid.spot.dtype) for axis in grid.axes]
        convexity = grid.variance / 2
        if grid.martingale:
            convexity = european.log_mean_exp(grid.loadings, laws)
        # An oblique grid in many dimensions resolves far less than its own coarse spacing.
        cells = grid.loadings * jnp.minimum(grid.spacings, 0.12)
        strides, spread = cells if self.smooth else None, smoothing.spread(cells)

        def payoff(data: tuple, rows: Array, columns: Array) -> Array:
            payoff, base, strides, spread = data
            rows, columns = base[:, None, None] * capped_exp(rows), capped_exp(columns)
            prices = [row * column for row, column in zip(rows, columns, strict=True)]
            if payoff.threshold is None:
                return Payment(payoff).smoothed(
                    prices, JumpWidth(prices, spread), only_slopes=not self.smooth
                )
            return smoothing.amount(payoff, prices, strides)

        data = option.payoff, grid.spot * jnp.exp(grid.carry - convexity), strides, spread
        return european.sum_over_nodes(payoff, data, grid.loadings, laws, runner, self.chunk)
