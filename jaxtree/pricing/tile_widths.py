"""How many options to value at once.

A CPU takes as many as fit its cache. An accelerator takes the whole batch if its memory allows,
since a narrow tile launches as many kernels as a wide one.
"""

from typing import NamedTuple

from jaxtree.core.devices import device_memory, on_cpu
from jaxtree.core.numerics import power_below
from jaxtree.core.slices import Runner
from jaxtree.methods.method import options_in_cache
from jaxtree.methods.tuning import Size, Tuning

_IDLE_NODES = 2e7
"""The work that a CPU may spend on the padding of a tile: about ten milliseconds."""

_IDLE_BYTES = 2**24
"""An accelerator goes through so many in about the time that it takes to launch a kernel."""

_WIDER_ON_A_CPU, _WIDER = 16, 4
"""The ratio between the widths of tile that plain calls compile for one kind of contract."""

_MEMORY_SHARE = 4
"""A tile leaves all but one of so many parts of an accelerator's memory to the user."""

_FEW = 8
"""Hard options are taken to be one in so many. If all are hard, they fill that many tiles."""


class TileWidths(NamedTuple):
    """For one method. A kernel that gives more than a price `has_derivatives`."""

    runner: Runner
    tuning: Tuning
    size: Size
    has_derivatives: bool

    @property
    def widest(self) -> int:
        if self.runner.tile is not None:
            return self.runner.tile
        if on_cpu():
            return self.tuning.tile or options_in_cache(self.size)
        copies = self.tuning.copies + self.size.stages // 4 if self.has_derivatives else 1
        fitting = max(1, device_memory() // (_MEMORY_SHARE * copies * self.size.memory))
        return min(fitting, self.tuning.widest or fitting)

    def for_hard_options(self, options: int) -> int:
        """In a traced batch, where they are not yet counted, and a wide tile would be padding."""
        if on_cpu() or self.runner.tile is not None:
            return self.widest
        return min(self.widest, max(_FEW * self._free, -(-options // _FEW)))

    def for_plain_call(self, options: int) -> int:
        """One of a few, so that a batch of another length seldom compiles."""
        if self.runner.tile is not None:
            return min(self.widest, 1 << (options - 1).bit_length())
        width = min(self.widest, self._free)
        if on_cpu():  # a whole tile, unless padding a short batch to it would be felt
            while width < (wider := min(self.widest, width * _WIDER_ON_A_CPU)) <= options:
                width = wider
            return width
        devices = 1 if self.tuning.splits_one_option else self.runner.devices
        while width < self.widest and width * devices < options:
            width = min(self.widest, width * _WIDER)
        return width

    @property
    def _free(self) -> int:
        """So many take about as long as one."""
        if on_cpu():
            return max(self.tuning.free_lanes, int(_IDLE_NODES) // self.size.nodes)
        return power_below(_IDLE_BYTES // self.size.memory)
