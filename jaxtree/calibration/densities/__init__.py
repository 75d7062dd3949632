"""One expiry's implied density and state prices (Schyns, Crama and Hübner). See `fit.py`.

"The paper" in this folder is theirs.
"""
