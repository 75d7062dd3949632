"""Finite differences: the pricing PDE, solved backwards on a mesh.

Each asset has a *level* x that is a martingale (see `PriceMap`), so between two dates the
discounted value V solves a pure diffusion,

    ∂V/∂t + ½ Σᵢ vᵢ ∂²V/∂xᵢ² + ρ √(v₁v₂) ∂²V/∂x₁∂x₂ = 0,    V ≥ what exercise pays,

where vᵢ is the local variance of level i, and V is given on every continuous barrier.

    method.py       settings, Richardson extrapolation and the error estimate
    rollback.py     the loop from date to date (`dates.py`)
    conditions.py   the step conditions: payoff, exercise, barriers on dates, coupons
    boundaries.py   the boundary conditions: continuous barriers
    mesh.py         where an asset's nodes lie

A method adds a `Discretisation`: its factors, and its time steps. `Grid` and `PairGrid` have one
asset or two (`assets.py`; `bdf2.py`, `adi.py`), and `PathGrid` an asset and its path's statistic.
`AsianGrid` needs no dates, and `ImpliedTree` solves Dupire's forward equation (`dupire.py`).
"""
