"""Small solvers that know nothing of options: roots, factors and constrained minima."""
