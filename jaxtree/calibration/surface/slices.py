"""The tables of an `ExpirySlice`: its knots, and how it reads its quotes off the nodes."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtree.calibration.surface.smile import KNOTS, ExpirySlice, Jumps
from jaxtree.markets.events import JumpLaw
from jaxtree.methods.finite_difference.implied_tree import LEVELS

_QUOTES = 1024
"""An expiry is padded to a multiple of so many, so that chains compile alike."""

STILL = 0.0, 0.0, 0.5
"""The move, separation and up probability of an event that moves nothing."""

_LEAST_REACH, _MOST_REACH = 2.0, 6.0
"""How far the knots go each way, as the inverse sinh of a number of deviations."""


def knots_for(deviation: float, strikes: np.ndarray) -> np.ndarray:
    """Log levels, gathered at the money. They are rounded, so a small change moves none."""
    unit = 1.1 ** round(math.log(deviation, 1.1))
    places = np.arcsinh(np.log(strikes) / unit)
    reaches = np.ceil(4 * np.array([-places.min(initial=0), places.max(initial=0)])) / 4
    down, up = np.clip(reaches, _LEAST_REACH, _MOST_REACH)
    return unit * np.sinh(np.linspace(-down, up, KNOTS))


def _places(knots: np.ndarray) -> np.ndarray:
    """The even places whose sinh the knots are a multiple of."""
    spacing = np.arccosh((knots[0] + knots[2]) / (2 * knots[1]))
    first = np.arctanh(np.sinh(spacing) / (knots[1] / knots[0] - np.cosh(spacing)))
    return first + spacing * np.arange(KNOTS)


def _interpolation(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix of `np.interp`."""
    index = np.interp(points, knots, np.arange(len(knots)))
    return np.maximum(1 - abs(index[:, None] - np.arange(len(knots))), 0)


def slice_of(
    length: float, knots: np.ndarray, earlier: np.ndarray, strikes: np.ndarray, centres: np.ndarray
) -> ExpirySlice:
    """A strike between two nodes is read as `ImpliedTree` prices it."""
    strikes = np.pad(np.clip(strikes, LEVELS[1], LEVELS[-3]), (0, -len(strikes) % _QUOTES), "edge")
    cell = np.searchsorted(LEVELS, strikes, "right") - 1
    share = (strikes - LEVELS[cell]) / (LEVELS[cell + 1] - LEVELS[cell])
    nodes = np.array([cell, cell + 1])
    widths = np.gradient(LEVELS)[nodes]
    blurs = widths * np.maximum(1 - abs(strikes - LEVELS[nodes]) / widths, 0) ** 3 / 6
    places = _places(knots)
    is_first = knots is earlier
    inherit = np.zeros((KNOTS, KNOTS)) if is_first else _interpolation(places, _places(earlier))
    fields = (
        np.array(length),
        np.array(places[1] - places[0]),
        _interpolation(LEVELS, np.exp(knots)),
        inherit,
        cell.astype(np.int32),
        np.array([1 - share, share, *blurs])[..., None],
    )
    centres = np.pad(centres, (0, len(strikes) - len(centres)))
    return ExpirySlice(*fields, 0 * strikes, 0 * strikes, centres, None)  # type: ignore[arg-type]


def aimed(smile: ExpirySlice, values: Array | np.ndarray, weights: np.ndarray) -> ExpirySlice:
    padding = [(0, 0)] * (weights.ndim - 1) + [(0, smile.cell.shape[-1] - weights.shape[-1])]
    xp = np if isinstance(values, np.ndarray) else jnp
    return smile._replace(target=xp.pad(values, padding), weight=np.pad(weights, padding))


def with_jumps(smile: ExpirySlice, shares: np.ndarray, shapes: np.ndarray) -> ExpirySlice:
    """Each event comes once its share of the period is over, and has a row like `STILL`."""
    lengths, terms = np.zeros(2 * len(shares) + 1), np.tile(STILL, (2 * len(shares) + 1, 1))
    lengths[::2], terms[1::2] = smile.length * np.diff(shares, prepend=0, append=1), shapes
    return smile._replace(jumps=Jumps(lengths, JumpLaw.of(*terms.T)))  # type: ignore[arg-type]
