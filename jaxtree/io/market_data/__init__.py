"""Market data: option chains, price histories and the trees fitted to them."""
