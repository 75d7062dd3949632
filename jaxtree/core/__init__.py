"""What every other folder builds on: checked values, batches, slices and small numerics."""
