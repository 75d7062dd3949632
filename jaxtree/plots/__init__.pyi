from .calibrations import calibration
from .densities import chain_fit, density
from .notes import note
from .refinement import convergence
from .risks import risk
from .surfaces import surface_fit
from .trees import joint_fit, subtree
from .vegas import vega_map

__all__ = [
    "calibration",
    "chain_fit",
    "convergence",
    "density",
    "joint_fit",
    "note",
    "risk",
    "subtree",
    "surface_fit",
    "vega_map",
]
