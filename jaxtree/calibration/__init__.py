"""From quotes, histories and moments to markets.

    chains ─► forwards ─► surface               all expiries, to Dupire's local volatility
                 └──────► densities             one expiry, to a density and state prices
                              └──► moments      moment matching, to the subtree of a scenario tree

The arrows follow the data. The files beside those folders have Black's formula and its inverse, and
the notes and warnings that all fits give.
"""
