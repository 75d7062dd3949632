"""One expiry's risk-neutral density and its Arrow-Debreu state prices.

The density is the second derivative of the option price in the strike (Breeden-Litzenberger), of a
lognormal mixture or of Shimko's smile. `fit.py` has the steps, and `joint.py` joins several assets'
densities into one scenario tree. "The paper" in this folder is Schyns, Crama and Hübner's.
"""
