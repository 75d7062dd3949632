"""From market data to a distribution. `fit.py` opens with the steps.

"The paper" in this folder is that of Schyns, Crama and Hübner.
"""
