from .densities import chain_fit
from .notes import note
from .refinement import convergence
from .surfaces import surface_fit
from .vegas import vega_map

__all__ = ["chain_fit", "convergence", "note", "surface_fit", "vega_map"]
