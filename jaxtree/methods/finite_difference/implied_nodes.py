"""The nodes of every implied tree: fixed net levels, in units of today's."""

import numpy as np

from jaxtree.methods.finite_difference.dupire import Line

_INTERVALS, _CORE, _REACH = 576, 0.002, 9.0
"""The logs are even within the core, which resolves the last minutes of a life. Beyond it, the gap
is 3.2% of the distance. They reach far enough for a deviation of 1.5."""

STEPS = 8
"""Between two dates. A first expiry at the money is then within 4e-4 of its continuous limit."""

MIDDLE = _INTERVALS // 2
LEVELS = np.exp(_CORE * np.sinh(np.linspace(-1, 1, _INTERVALS + 1) * np.arcsinh(_REACH / _CORE)))
LINE = Line.of(LEVELS[:, None])
