"""What a method costs, and how its batches are best run. Nothing here changes a price."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxtree.core.devices import device_memory

MOST_NODES = 2e12
"""The most node visits that a method starts unforced: some minutes to an hour on one core."""


class TooLargeError(ValueError):
    """A tree would take hours, or more memory than there is."""


class Size(NamedTuple):
    """What one option costs: node visits, bytes at the peak, and both in words.

    A gradient keeps a quarter of that memory again for each of the `stages`.
    """

    nodes: int
    memory: int
    summary: str
    stages: int = 0


class Tuning(NamedTuple):
    """How the verbs run a method, for one kind of contract and market."""

    tile: int | None = None
    """How many options a CPU values at once; None is as many as their memory lets fit its cache."""
    free_lanes: int = 1
    """A CPU takes about as long for so many options as for one, so no tile is compiled shorter."""
    sort_keys: Callable[..., list] | None = None
    """`sort_keys(option, market)` for `lexsort`, in NumPy or JAX, so like options share a tile."""
    forward_inputs: int = 1
    """Up to so many numbers of an option, derivatives are carried forward and need no tape."""
    shares: tuple[str, ...] = ()
    """Fields that a tile holds once if the batch does, since much work depends on them alone."""
    pads_dates: bool = True
    """Whether a date may be repeated, at little cost and with no effect on the price."""
    splits_one_option: bool = False
    """Whether devices share the nodes of each option, not the options of the batch."""
    thorough: bool = False
    """Whether it runs much faster if it is compiled the slower way; see `program`."""
    noise: float = 0.0
    """The share of the spot by which a price without time value may fall as volatility rises."""
    roughness: str | None = None
    """Why, if the shapes show it, these settings may miss the accuracy of a default."""
    refinement: str = "more steps"
    """What would make its error smaller, in the keys of a deal."""
    widest: int | None = None
    """The most options that an accelerator values at once; None leaves that to their memory."""
    copies: int = 12
    """The times its memory that an option's derivatives take there, beside that for its stages."""


def fits(size: Size) -> bool:
    return size.nodes <= MOST_NODES and size.memory <= device_memory()


def is_quick(size: Size) -> bool:
    """Whether it takes seconds and little memory, so that it can be a default."""
    return size.nodes <= MOST_NODES / 100 and size.memory <= 2**31


def too_large(size: Size, remedy: str) -> TooLargeError:
    if size.memory > device_memory():
        needed = count(-(-size.memory // 10**9))
        cost = f"needs {needed} GB of the {device_memory() / 1e9:.3g} there are"
    else:
        cost = "would take hours"
    return TooLargeError(
        f"pricing on {size.summary} {cost}: {remedy}, or override with force=True (--force)"
    )


def count(number: int) -> str:
    """A count in words for a message, however large it is."""
    if number < 10**15:
        return f"{number:,}"
    exponent = math.floor(math.log10(number))
    return f"{number / 10**exponent:.1f}e{exponent}"
