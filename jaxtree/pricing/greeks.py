"""The verb `greeks`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtree.contracts.option import Option
from jaxtree.core.batches import length
from jaxtree.core.numerics import divide
from jaxtree.core.printing import shown
from jaxtree.core.slices import Progress, Runner
from jaxtree.markets.market import Fit, Market
from jaxtree.markets.one_asset import OneAsset
from jaxtree.methods.method import Method, SpotGreeks, Theta, check_size
from jaxtree.methods.stencil import is_exercised
from jaxtree.pricing.evaluate import evaluate
from jaxtree.pricing.shifts import Shifts, shifted, shifted_one_asset
from jaxtree.pricing.spot_greeks import gamma_step, spot_greeks


class Greeks(eqx.Module):
    """A price and its sensitivities, per unit (not per cent) and per year.

    Attributes:
        delta, gamma: first and second derivative in the spot.
        theta: the change as time passes, with every date coming nearer.
        vega, rho: derivatives in volatility and rate; for a `Curve`, in all its values at once.
        corr: the derivative in each pair's correlation, as a symmetric matrix.
        div_rho: the derivative in the yield, which for a currency is the foreign rate. It is 0
            for a future, whose rho holds the futures price fixed.

    Where the market has an axis of assets, delta, vega and div_rho have one too, and gamma has two.
    In a `ScenarioMarket` they keep the shape of each subtree: vega widens its returns, the rhos
    move their mean, theta shortens every period, and there is no `corr`. In a `LocalVol`, delta,
    gamma and theta hold the volatility at each price and date fixed, the rhos hold it fixed at each
    share of the forward, and vega raises it everywhere; `vega_map` has the risk to each quote.
    In a `Diffusion` all but vega hold the function `vol_at` fixed, and vega adds to it everywhere.
    In `Heston`, vega raises √v0 and √theta together, and the others hold today's variance fixed.
    Jumps stay as they are.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    vega: Array
    rho: Array
    corr: Array | None = None
    div_rho: Array | None = None

    def __repr__(self) -> str:
        return shown(self)


def greeks(
    option: Option,
    market: Market | Fit,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> Greeks:
    """The price and Greeks of a batch in one call. The arguments are those of `price`.

    Examples:
        >>> put = jt.Option(jt.Put(100), 1.0, jt.American())
        >>> found = jt.greeks(put, jt.BlackScholes(100, 0.25, 0.05))
        >>> print(f"{found.delta:.3f} {found.gamma:.4f} {found.vega:.1f}")
        -0.410 0.0177 37.8
    """
    return evaluate(_greeks_tile, method, Runner(mesh, progress, tile), option, market)


def greeks_and_error(
    option: Option, market: Market, method: Method, *, mesh: Mesh | None, progress: Progress | None
) -> tuple[Greeks, Array]:
    """`greeks` and the error of `estimate`, from one program that prices once for both."""
    return evaluate(_greeks_and_error_tile, method, Runner(mesh, progress), option, market)


def _greeks_tile(method: Method, runner: Runner, option: Option, market: Market) -> Greeks:
    return _greeks(method, runner, option, market, False)[0]


def _greeks_and_error_tile(
    method: Method, runner: Runner, option: Option, market: Market
) -> tuple[Greeks, Array]:
    found, error = _greeks(method, runner, option, market, True)
    return found, method.estimate(option, market, runner).error if error is None else error


def _greeks(
    method: Method, runner: Runner, option: Option, market: Market, with_error: bool
) -> tuple[Greeks, Array | None]:
    """With the error, if that is wanted and comes with the same work."""
    _check_memory(method, option, market)
    if isinstance(market, OneAsset):
        return _one_asset(method, runner, option, market, with_error)
    return _several_assets(method, runner, option, market, with_error)


def _check_memory(method: Method, option: Option, market: Market) -> None:
    size = method.size(option, market)
    stages = 0 if isinstance(market, OneAsset) else size.stages  # which is carried forward
    size = size._replace(nodes=0, memory=size.memory * (8 + stages) // 4)
    check_size(method, size, "Greeks keep several copies, so use fewer steps")


def _one_asset(
    method: Method, runner: Runner, option: Option, market: OneAsset, with_error: bool
) -> tuple[Greeks, Array | None]:
    def at_shifts(shifts: Array) -> tuple[Array, SpotGreeks]:
        result = spot_greeks(
            method, *shifted_one_asset(option, market, *shifts), runner, with_error
        )
        return result.price, result

    def along(direction: Array) -> tuple[Array, SpotGreeks]:
        return jax.jvp(at_shifts, (jnp.zeros_like(direction),), (direction,), has_aux=True)[1:]

    # The options of a tile are independent, so one shift of them all gives each its derivative.
    how = method.differentiation(option, market)
    each = functools.partial(jax.lax.map, along) if how.in_turn else jax.vmap(along)
    slopes, found = each(jnp.eye(4 if how.theta is Theta.SHIFT else 3, dtype=market.spot.dtype))
    (vega, rho, div_rho), here = slopes[:3], jax.tree.map(lambda values: values[0], found)
    if how.theta is Theta.EQUATION:
        theta = _theta_by_equation(option, market, here)
    elif how.theta is Theta.SCALING:
        vol, rate, div_yield = (getattr(market, name) for name in ("vol", "rate", "div_yield"))
        per_life = vol * vega / 2 + rate * rho + div_yield * div_rho
        theta = -divide(per_life, option.maturity)
    else:
        theta = slopes[3]
    return Greeks(here.price, here.delta, here.gamma, theta, vega, rho, div_rho=div_rho), here.error


def _theta_by_equation(option: Option, market: OneAsset, here: SpotGreeks) -> Array:
    """Θ = r V - μ S Δ - σ² S² Γ / 2, unless it has just been exercised, called or knocked out."""
    now, spot = jnp.zeros_like(option.maturity), market.spot
    net = spot - market.price_map(now, 0.0, option.maturity).floor

    def accrued(time: Array) -> tuple[Array, Array, Array]:
        variance = market.local_variance(now, time, net[None]).reshape(-1)
        return -market.log_discount(time), market.carry(time), variance

    rate, growth, variance = jax.jvp(accrued, (now,), (jnp.ones_like(now),))[1]
    theta = rate * here.price - growth * spot * here.delta - variance * net**2 * here.gamma / 2
    over = is_exercised(option, [spot], here.price)
    for trigger in option.triggers:
        if trigger.effect == "out" or (trigger.effect == "touch" and not option.barriers):
            over |= trigger.is_hit([spot]) & trigger.watched_today
    if (schedule := option.schedule) is not None:
        _, end = schedule.triggers(schedule.by_date)
        over |= end.is_hit([spot])[0] & end.watched_today
    return jnp.where(over, 0.0, theta)


def _several_assets(
    method: Method, runner: Runner, option: Option, market: Market, with_error: bool
) -> tuple[Greeks, Array | None]:
    """One reverse pass gives every first derivative; gamma is the change in its deltas."""
    options, assets, runner = length((option, market)), market.assets, Runner(runner.mesh)
    shapes = (assets,), (), (assets,), (), (assets, assets), (assets,)
    zero = Shifts(*(jnp.zeros((options, *shape), option.maturity.dtype) for shape in shapes))

    def value(shifts: Shifts, method: Method) -> tuple[Array, Array]:
        values = method.value(*shifted(option, market, shifts), runner)
        return values.sum(), values

    def slopes(spot_shift: Array) -> tuple[Shifts, Array]:
        return jax.grad(value, has_aux=True)(zero._replace(spot=spot_shift), method)

    def estimate(shifts: Shifts) -> tuple[Array, tuple[Array, Array | None]]:
        moved = *shifted(option, market, shifts), runner
        values, error = method.estimate(*moved) if with_error else (method.value(*moved), None)
        return values.sum(), (values, error)

    def with_gamma(shifts: Shifts) -> tuple[Array, tuple[Array, Array | None, Array]]:
        """In forward mode, which repeats none of the work that does not move with the spots."""

        def moved(by: Array) -> tuple[Array, tuple[Array, Array | None]]:
            _, found = estimate(shifts._replace(spot=shifts.spot + by))
            return found[0], found

        hessian = jax.jacfwd(jax.jacfwd(moved, has_aux=True), has_aux=True)
        gamma, (values, error) = hessian(jnp.zeros(assets, zero.spot.dtype))
        return values.sum(), (values, error, jnp.moveaxis(gamma, 0, 1))

    def deltas(spot_shift: Array) -> Array:
        return jax.grad(lambda spot: value(zero._replace(spot=spot), lighter)[0])(spot_shift)

    each_asset = zero.spot + jnp.eye(assets, dtype=zero.spot.dtype)[:, None]
    how, error = method.differentiation(option, market), None
    lighter = method if how.for_gamma is None else how.for_gamma
    if (bump := gamma_step(how, market)) is None:
        first, (price, error, gamma) = jax.grad(with_gamma, has_aux=True)(zero)
    elif lighter is not method:
        first, (price, error) = jax.grad(estimate, has_aux=True)(zero)
        moves = jnp.concatenate([each_asset * bump, -each_asset * bump])
        gamma = jnp.subtract(*jnp.split(jax.lax.map(deltas, moves), 2)) / (2 * bump.T[:, :, None])
    else:
        moves = jnp.concatenate([zero.spot[None], each_asset * bump, -each_asset * bump])
        all_slopes, prices = jax.lax.map(slopes, moves)
        first, price = jax.tree.map(lambda array: array[0], (all_slopes, prices))
        ups, downs = jnp.split(all_slopes.spot[1:], 2)
        gamma = (ups - downs) / (2 * bump.T[:, :, None])
        # Deltas jump from node to node, so for one asset the prices are the steadier measure.
        own = (sum(jnp.split(prices[1:], 2)) - 2 * price) / bump.T**2
        gamma = jnp.where(each_asset > 0, own[:, :, None], gamma)
    gamma = jnp.moveaxis(gamma, 0, 1)
    corr = jnp.where(jnp.eye(assets, dtype=bool), 0.0, first.corr + first.corr.mT)
    corr = None if market.has_periods else corr
    gamma = (gamma + gamma.mT) / 2
    others = first.elapsed, first.vol, first.rate, corr, first.div_yield
    return Greeks(price, first.spot, gamma, *others), error
