"""Running a verb under `jit`, `vmap` and `grad`.

A verb's batch is one JAX primitive, so a transformation meets the batch and not the loops within:

    run.py          checks the numbers, and gives NaN for the bad ones
    task.py         what the primitive is to compute: a kernel, or a derivative of it
    primitive.py    its rules: `vmap` lengthens the batch, and a derivative is another task
    tiles.py        its body: a loop over the tiles of each method that the batch needs
    derivatives.py  a task on one tile, with the steps of `bumps.py` for second derivatives
"""
