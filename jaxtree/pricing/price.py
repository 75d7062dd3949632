"""The verbs `price` and `estimate`."""

from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxtree.contracts.option import Option
from jaxtree.core.slices import Progress, Runner
from jaxtree.markets.market import Fit, Market
from jaxtree.methods.method import Estimate, Method, price_tile
from jaxtree.pricing.evaluate import evaluate


def price(
    option: Option,
    market: Market | Fit,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> Float[Array, "*batch"]:
    """Today's value of `option`, in the units of its payoff.

    Works under `jit`, `vmap` and `grad`, and compiles itself when called plainly. A bad concrete
    number raises; a bad traced one gives NaN for its own element.

    Args:
        option, market: their batch axes broadcast, and the result has that shape.
        method: None picks an accurate, fast one; see `default_method`.
        mesh: a `jax.sharding.Mesh` with one axis, whose devices share the work.
        tile: how many options to value at once; None suits the method and the backend.
        progress: called on the host with the fraction done; not under a transformation.

    Examples:
        >>> puts = jt.Option(jt.Put([90, 100, 110]), maturity=1.0, exercise=jt.American())
        >>> print(jt.price(puts, jt.BlackScholes(spot=100, vol=0.25, rate=0.05)))
        [ 3.959  7.974 13.743]
    """
    return evaluate(price_tile, method, Runner(mesh, progress, tile), option, market)


def estimate(
    option: Option,
    market: Market | Fit,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    tile: int | None = None,
    progress: Progress | None = None,
) -> Estimate:
    """`price`, as `.price`, with an estimate of its absolute `.error` from coarser settings.

    It is not a bound, and says nothing of whether the market is the right model.

    Examples:
        >>> put = jt.Option(jt.Put(100), 1.0, jt.American())
        >>> value, error = jt.estimate(put, jt.BlackScholes(100, 0.25, 0.05), jt.Binomial(100))
        >>> print(f"{value:.2f} ± {error:.2f}")
        7.96 ± 0.14
    """
    return evaluate(_estimate_tile, method, Runner(mesh, progress, tile), option, market)


def _estimate_tile(method: Method, runner: Runner, option: Option, market: Market) -> Estimate:
    return method.estimate(option, market, runner)
