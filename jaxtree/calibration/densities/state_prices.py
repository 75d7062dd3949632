"""Arrow-Debreu prices of scenarios: models (11) and (12) of Schyns, Crama and Hübner.

The scenarios S_s have the prior p, and the unknowns q are their risk-neutral probabilities. With D
the discount factor, option i costs V_i = D Σ_s q_s payoff_i(S_s), so each is a quadratic program:

    (11)  minimise  Σ_i ((V_i - mid_i) / h_i)² + pull Σ_s (q_s - p_s)² / p_s
    (12)  minimise  Σ_s (q_s - p_s)²  subject to  bid_i ≤ V_i ≤ ask_i         (Rubinstein's)

    both subject to  q ≥ 0,  Σ_s q_s = 1,  Σ_s q_s S_s = forward.

h is the half-spread, or as in the paper the mid. `solvers/quadratic.py` solves them, and the state
prices are D q.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.calibration.chains.quotes import Quotes
from jaxtree.calibration.densities.scenarios import Scenarios
from jaxtree.core.batches import each_element
from jaxtree.core.compilation.programs import program
from jaxtree.core.numerics import matmul
from jaxtree.core.precision import in_float64
from jaxtree.core.rules import Rule, enforce, is_traced, on_host, one_of
from jaxtree.core.solvers import quadratic
from jaxtree.core.types import Numbers
from jaxtree.core.values import as_numbers

WEIGHTS = ("spread", "relative")

_LEAST_PRIOR = 1e-10
"""The χ² distance divides by the prior, which may be 0 in a far tail."""

_STRICT_SOFTNESS, _FEASIBLE_MISS = 1e-10, 1e-6
"""The strict model (12) is the soft one with a vast penalty, so that it always has a solution. It
counts as feasible if that misses no spread by more than the second number, in half-spreads."""

_Inputs = tuple[Quotes, Scenarios, Array, Array, Array]
"""The last three are the forward, the discount factor, and the pull or the softness."""


@in_float64
def fit_state_prices(
    quotes: Quotes,
    scenarios: Scenarios,
    forward: Numbers,
    discount: Numbers,
    *,
    weights: str = "spread",
    pull: Numbers = 100.0,
) -> Float[Array, "*batch scenarios"]:
    """Model (11): the state prices that best reprice the mid quotes, and admit no arbitrage.

    They are not negative, sum to `discount` and give the forward exactly. They are differentiable
    in every number, and batch axes fit many expiries in one call (see `Quotes.stack`).

    Args:
        forward, discount: to the expiry, as `fit_parity` gives them; shape (*batch).
        weights: "spread" measures errors in half-spreads; "relative", as the paper does, in mids.
        pull: the weight of the χ² distance to the scenarios' own probabilities. It settles what
            the quotes leave open. The paper has 0.

    Examples:
        >>> quotes = jt.Quotes([90, 100, 110], True, bid=[11.9, 4.9, 1.4], ask=[12.1, 5.1, 1.6])
        >>> scenarios = jt.stratify(jt.Normal(100, 12), 40)
        >>> prices = jt.fit_state_prices(quotes, scenarios, forward=100, discount=1)
        >>> print((quotes.payoffs(scenarios.levels) @ prices).round(1))
        [11.9  5.1  1.5]
    """
    one_of("weights", weights, WEIGHTS)
    return _fit(_least_squares, weights, quotes, scenarios, forward, discount, pull)[0]


@in_float64
def rubinstein_state_prices(
    quotes: Quotes,
    scenarios: Scenarios,
    forward: Numbers,
    discount: Numbers,
    *,
    penalty: Numbers | None = None,
    forward_spread: Numbers | None = None,
) -> Float[Array, "*batch scenarios"]:
    """Model (12): the state prices nearest to the scenarios' own that price within the spreads.

    Args:
        forward, discount: as for `fit_state_prices`.
        penalty: None demands every price inside its spread, and raises if that cannot be (NaN when
            traced). A number, as in the paper, weighs the squared misses, in half-spreads.
        forward_spread: half the spread around `forward`, if the spot has a bid and an ask.

    Examples:
        >>> quotes = jt.Quotes([90, 100, 110], True, bid=[11.9, 4.9, 1.4], ask=[12.1, 5.1, 1.6])
        >>> scenarios = jt.stratify(jt.Normal(100, 12), 40)
        >>> prices = jt.rubinstein_state_prices(quotes, scenarios, forward=100, discount=1)
        >>> print((quotes.payoffs(scenarios.levels) @ prices).round(1))
        [11.9  5.1  1.4]
    """
    softness = _STRICT_SOFTNESS if penalty is None else 1 / as_numbers("penalty", penalty)
    if forward_spread is not None:
        quotes = _with_forward(quotes, as_numbers("forward", forward), discount, forward_spread)
    exact = forward_spread is None
    prices, miss = _fit(_within_spreads, exact, quotes, scenarios, forward, discount, softness)
    if penalty is not None:
        return prices
    remedy = "model (12) is infeasible on these scenarios; give a penalty, or more scenarios"
    feasible = miss < _FEASIBLE_MISS
    enforce([Rule("the miss of a spread, in half-spreads,", miss, feasible, remedy)])
    return jnp.where(feasible[..., None], prices, jnp.nan)


def _fit(
    model: Callable[..., quadratic.QuadraticProgram],
    setting: str | bool,
    quotes: Quotes,
    scenarios: Scenarios,
    *numbers: Numbers,
) -> tuple[Array, Array]:
    """The state prices, and the largest miss of a spread. `setting` is the model's static one."""
    forward, discount, weight = map(as_numbers, ("forward", "discount", "the weight"), numbers)
    f, d, w, levels = on_host((forward, discount, weight, scenarios.levels))
    spanned = (levels.min(-1) < f) & (f < levels.max(-1))
    enforce(
        [
            Rule("forward", f, spanned, "the scenarios must lie on both sides of it"),
            Rule("discount", d, d > 0, "give a positive factor"),
            Rule("the pull or penalty", w, w >= 0, "it cannot be negative"),
        ]
    )
    prices, miss = _fit_batch(model, setting, (quotes, scenarios, forward, discount, weight))
    if is_traced(valid := spanned & (d > 0) & (w >= 0)):
        prices = jnp.where(valid[..., None], prices, jnp.nan)
    return prices, miss


@program
def _fit_batch(
    model: Callable[..., quadratic.QuadraticProgram], setting: str | bool, inputs: _Inputs
) -> tuple[Array, Array]:
    def one(inputs: _Inputs) -> tuple[Array, Array]:
        _, scenarios, _, discount, _ = inputs
        program = model(setting, *inputs)
        probs = quadratic.solve(program, jnp.maximum(scenarios.probs, 1e-3 / len(scenarios.probs)))
        # A small tilt, which keeps signs, takes the rounding out of the two equations.
        weighted = program.equations * probs
        error = program.targets - matmul(program.equations, probs)
        probs += matmul(jnp.linalg.solve(matmul(weighted, program.equations.T), error), weighted)
        level = matmul(program.ranges, probs)
        miss = jnp.maximum(level - program.high, program.low - level).max(initial=0)
        return discount * probs, miss

    return each_element(one, inputs)


def _arbitrage_equations(scenarios: Scenarios, forward: Array) -> tuple[Array, Array]:
    """The bond's and the forward's rows of (10), in probabilities."""
    rows = jnp.stack([jnp.ones_like(scenarios.levels), scenarios.levels / forward - 1])
    return rows, jnp.array([1.0, 0.0])


def _least_squares(
    weights: str, quotes: Quotes, scenarios: Scenarios, forward: Array, discount: Array, pull: Array
) -> quadratic.QuadraticProgram:
    payoffs, prior = discount * quotes.payoffs(scenarios.levels), scenarios.probs
    weight = quotes.used / (quotes.half_spread if weights == "spread" else quotes.mid)

    def loss(probs: Array) -> Array:
        errors = weight * (matmul(payoffs, probs) - quotes.mid)
        distance = ((probs - prior) ** 2 / jnp.maximum(prior, _LEAST_PRIOR)).sum()
        return ((errors**2).sum() + pull * distance) / 2

    origin, nothing = jnp.zeros_like(prior), jnp.zeros(0)
    equations, targets = _arbitrage_equations(scenarios, forward)
    hessian, gradient = jax.hessian(loss)(origin), jax.grad(loss)(origin)
    return quadratic.QuadraticProgram(
        hessian, gradient, equations, targets, payoffs[:0], nothing, nothing, jnp.zeros(())
    )


def _within_spreads(
    exact_forward: bool,
    quotes: Quotes,
    scenarios: Scenarios,
    forward: Array,
    discount: Array,
    softness: Array,
) -> quadratic.QuadraticProgram:
    scale, rows = quotes.used / quotes.half_spread, 2 if exact_forward else 1
    ranges = discount * quotes.payoffs(scenarios.levels) * scale[:, None]
    # An unused quote has a row of zeros, between -1 and 1.
    low, high = scale * quotes.bid - (1 - quotes.used), scale * quotes.ask + (1 - quotes.used)
    equations, targets = _arbitrage_equations(scenarios, forward)
    identity, prior = jnp.eye(len(scenarios.probs)), scenarios.probs
    return quadratic.QuadraticProgram(
        identity, -prior, equations[:rows], targets[:rows], ranges, low, high, softness
    )


def _with_forward(quotes: Quotes, forward: Array, discount: Numbers, spread: Numbers) -> Quotes:
    """The asset itself, as a call with next to no strike."""
    discount, spread = as_numbers("discount", discount), as_numbers("forward_spread", spread)
    bid, ask = (discount * (forward + sign * spread) for sign in (-1, 1))
    asset = Quotes(1e-12 * forward[..., None], True, bid[..., None], ask[..., None])

    def joined(options: Array, asset: Array) -> Array:
        return jnp.concatenate([options, jnp.broadcast_to(asset, (*options.shape[:-1], 1))], -1)

    return jax.tree.map(joined, quotes, asset)
